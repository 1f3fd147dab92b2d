"""One frame's loss: what each sensor finds alone, plus what the receiver finds after fusion."""

import torch
from torch import Tensor
from torch.nn import functional

from tamp._units import BYTES_PER_MEGABIT
from tamp.perception.levels import Level, Receiver
from tamp.perception.models.stages import BOX_VALUES, Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import first_sender, select_cells
from tamp.perception.training.samples import Sample

_FOCAL_ALPHA, _FOCAL_GAMMA = 0.25, 2
_BOX_WEIGHT = 2.0
_BOX_QUADRATIC_BELOW = 0.04
_ALONE_WEIGHT = 0.5
_LEAST_POSITIVES = 4.0  # keeps a nearly empty frame from outweighing a busy one


def frame_loss(
    network: Where2comm, sample: Sample, receiver: Receiver, *, norms_frozen: bool
) -> Tensor:
    """The sensors' own detections are trained too, since they decide which cells are sent."""
    whole, network.config = network.config, sample.window
    try:
        encoding = network.train(not norms_frozen).encode(sample.pillars)
        with torch.no_grad():
            confidence = network.confidence(encoding.alone.score_logits)
            masks = top_cells(confidence, sample, receiver)
        # The statistics of a mostly masked map say nothing about those of inference.
        fused = network.eval().fuse(encoding.features, masks, [len(masks)])
    finally:
        network.config = whole

    near_sent = functional.max_pool2d(masks.any(0)[None].float(), 3, stride=1, padding=1)
    informed = near_sent.flatten()[sample.anchors // len(whole.anchor_yaws_rad)] > 0
    alone_loss = detection_loss(encoding.alone, sample, sample.seen[:-1])
    return detection_loss(fused, sample, sample.seen[-1:] & informed) + _ALONE_WEIGHT * alone_loss


def top_cells(confidence: Tensor, sample: Sample, receiver: Receiver) -> Tensor:
    """(sensor, y, x) masks of the most confident share of the senders' cells, ranked together."""
    cells = max(sample.sent_share * confidence[first_sender(receiver) :].numel(), 1)
    level = Level(volume_mb=cells * sample.window.bytes_per_cell / BYTES_PER_MEGABIT)
    return select_cells(confidence, [level], receiver, sample.window)[0][0]


def detection_loss(prediction: Prediction, sample: Sample, seen: Tensor) -> Tensor:
    """Focal loss on scores (Lin et al. 2017) and smooth L1 on boxes, per target.

    `seen` (M, K) tells which of the sample's K anchors apply to each of the prediction's M maps.
    """
    logits = prediction.score_logits.permute(0, 2, 3, 1).flatten(1).float()
    positive = (sample.positive & seen).float()
    truth, counted = torch.zeros_like(logits), torch.ones_like(logits)
    truth[:, sample.anchors] = positive
    counted[:, sample.anchors] = positive
    entropy = functional.binary_cross_entropy_with_logits(logits, truth, reduction="none")
    alpha = (1 - _FOCAL_ALPHA) + truth * (2 * _FOCAL_ALPHA - 1)
    focal = (counted * alpha * (truth - logits.sigmoid()) ** _FOCAL_GAMMA * entropy).sum()

    deltas = prediction.box_deltas.permute(0, 2, 3, 1).reshape(len(logits), -1, BOX_VALUES)
    error = deltas[:, sample.anchors].float() - sample.deltas
    error = torch.cat([error[..., :-1], error[..., -1:].sin()], -1)  # a half turn is no error
    smooth = functional.smooth_l1_loss(
        error, torch.zeros_like(error), reduction="none", beta=_BOX_QUADRATIC_BELOW
    )
    box_weights = 0.25 * seen + 0.75 * positive
    box = (smooth.sum(-1) * box_weights).sum() / box_weights.sum().clamp(min=_LEAST_POSITIVES)
    return focal / positive.sum().clamp(min=_LEAST_POSITIVES) + _BOX_WEIGHT * box

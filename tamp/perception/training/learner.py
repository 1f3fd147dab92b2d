"""The network with its loss and optimiser: one step, the same on any number of processes."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.perception.devices import is_out_of_memory
from tamp.perception.levels import Level, Precision, Receiver
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.stages import BOX_VALUES, Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.process_group import ProcessGroup
from tamp.perception.selection import first_sender, select_cells
from tamp.perception.training.folder import State
from tamp.perception.training.networks import POINT_WEIGHT, point_feature_scales
from tamp.perception.training.samples import Sample
from tamp.perception.training.settings import Recipe

_WEIGHT_DECAY = 0.01
_GRADIENT_LIMIT = 5.0
_MOMENTS = ("exp_avg", "exp_avg_sq")

_FOCAL_ALPHA, _FOCAL_GAMMA = 0.25, 2
_BOX_WEIGHT = 2.0
_BOX_QUADRATIC_BELOW = 0.04
_ALONE_WEIGHT = 0.5
_LEAST_POSITIVES = 4.0  # keeps a nearly empty frame from outweighing a busy one


class StepFailed(Exception):
    """Holds the error of a frame that was unreadable or did not fit. The network is unchanged."""


class Learner:
    """Frames go through the network one by one, so a batch of any size fits in memory."""

    def __init__(
        self,
        config: NetworkConfig,
        state: State,
        recipe: Recipe,
        device: torch.device,
        group: ProcessGroup,
    ) -> None:
        self._recipe, self._device, self._group = recipe, device, group
        with torch.random.fork_rng(devices=[]):
            self._network = Where2comm(config)
        self._network.load_state_dict(state.weights)
        self._network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        kinds = nn.BatchNorm1d, nn.BatchNorm2d
        self._norms = [module for module in self._network.modules() if isinstance(module, kinds)]
        self._learnt = {n: p for n, p in self._network.named_parameters() if p.requires_grad}
        self._statistics = [b for b in self._network.buffers() if b.is_floating_point()]
        self._point_scales = point_feature_scales(config).to(device)
        matrices = [parameter for parameter in self._learnt.values() if parameter.ndim > 1]
        vectors = [parameter for parameter in self._learnt.values() if parameter.ndim <= 1]
        self._optimiser = torch.optim.AdamW(matrices, betas=(0.9, 0.99), weight_decay=_WEIGHT_DECAY)
        self._optimiser.add_param_group({"params": vectors, "weight_decay": 0.0})
        for name, parameter in self._learnt.items() if state.moments else ():
            self._optimiser.state[parameter] = {"step": torch.tensor(float(state.step))} | {
                kind: torch.empty_like(parameter).copy_(state.moments[f"{name}/{kind}"])
                for kind in _MOMENTS
            }

    def copy_into(self, state: State) -> None:
        """Copy the weights and AdamW's running means to the CPU, for saving."""
        state.weights = {
            # Each process counts only its own frames, and nothing reads the count.
            name: _on_host(tensor if tensor.is_floating_point() else torch.zeros_like(tensor))
            for name, tensor in self._network.state_dict().items()
        }
        state.moments = {
            f"{name}/{kind}": _on_host(self._optimiser.state[parameter][kind])
            for name, parameter in self._learnt.items()
            for kind in _MOMENTS
        }

    def step(self, step: int, samples: Iterable[Sample | InputError | OSError]) -> float:
        """Learn from one step's frames. Every process of the group makes this call."""
        for norm in self._norms:
            norm.momentum = self._recipe.norm_momentum_at(step)
        totals, error = self._add_up_frames(step, samples)
        totals[-1] = error is not None
        self._group.add_up(totals)
        means = (totals / len(self._recipe.places(step))).float()
        loss, failures = means[-2:].tolist()
        if failures:
            # In a list, since `gather` raises a bare error.
            causes = (cause for [cause] in self._group.gather(lambda: [error]) if cause)
            raise StepFailed(next(causes))
        if not means.isfinite().all():
            raise InputError(
                f"training diverged at step {step + 1}: the loss is {loss}; "
                f"begin again with a learning rate below {self._recipe.learning_rate}"
            )
        self._update(step, means)
        return float(loss)

    @torch.no_grad()
    def _update(self, step: int, means: Tensor) -> None:
        gradients = {name: torch.empty_like(parameter) for name, parameter in self._learnt.items()}
        _unflatten(means, [*gradients.values(), *self._statistics])
        for name, parameter in self._learnt.items():
            parameter.grad = gradients[name]
        # Adam moves every weight at one pace, far too fast for inputs of up to 200 m. These
        # few are learnt as if their inputs had been scaled to about 1.
        point_weight = self._learnt[POINT_WEIGHT]
        before = point_weight.clone()
        gradients[POINT_WEIGHT].mul_(self._point_scales)
        nn.utils.clip_grad_norm_(self._learnt.values(), _GRADIENT_LIMIT)
        for parameters in self._optimiser.param_groups:
            parameters["lr"] = self._recipe.learning_rate_at(step)
        self._optimiser.step()
        point_weight.copy_(before.lerp(point_weight, self._point_scales))

    def _add_up_frames(
        self, step: int, samples: Iterable[Sample | InputError | OSError]
    ) -> tuple[Tensor, Exception | None]:
        """The sums of gradients, batch norm statistics, losses and failures, end to end.

        Every frame starts from the same statistics, and float64 sums of a few float32 numbers are
        all but exact. So it does not matter which process took which frame.
        """
        recipe, device = self._recipe, self._device
        statistics = _flatten(self._statistics)
        size = sum(p.numel() for p in self._learnt.values()) + len(statistics) + 2
        wide = torch.float32 if device.type == "mps" else torch.float64
        totals = torch.zeros(size, dtype=wide, device=device)
        frozen, half = recipe.norms_frozen_at(step), recipe.precision == Precision.BF16
        for sample in samples:
            if not isinstance(sample, Sample):
                return totals, sample
            try:
                with torch.autocast(device.type, torch.bfloat16, enabled=half):
                    loss = frame_loss(self._network, sample.to(device), recipe.receiver, frozen)
                grads = torch.autograd.grad(loss, [*self._learnt.values()], materialize_grads=True)
                totals[:-1] += _flatten([*grads, *self._statistics, loss.detach()])
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                # A new error, since the traceback of this one holds the frame's activations.
                return totals, MemoryError(f"a frame of {sample.pillars.clouds} sensor(s)")
            finally:
                _unflatten(statistics, self._statistics)
        return totals, None


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone(memory_format=torch.contiguous_format)


def _flatten(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _unflatten(flat: Tensor, tensors: list[Tensor]) -> None:
    sizes = [tensor.numel() for tensor in tensors]
    for tensor, values in zip(tensors, flat[: sum(sizes)].split(sizes), strict=True):
        tensor.copy_(values.view(tensor.shape))


def frame_loss(
    network: Where2comm, sample: Sample, receiver: Receiver, norms_frozen: bool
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

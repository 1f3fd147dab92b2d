"""What a codec is, and its calibration: features, and how much an error in them moves boxes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import override

from tamp._errors import InputError, warn
from tamp.perception.models.method import FeatureFusion, resize_masks
from tamp.perception.models.stages import BOX_VALUES

_WINDOW_CELLS, _WINDOW_STRIDE = 32, 8  # the gradient of a whole map would take gigabytes
_WINDOWS, _PROBES = 6, 4
_SENT_SHARE = 0.25  # of a window's cells
# What an error of 1 in each box delta costs in IoU, roughly: x, y, z, h, w, l, yaw.
_IOU_LOSS = (2.0, 2.0, 0.5, 0.5, 1.0, 1.0, 1.0)
_LOGITS_PER_IOU = 5.0

Weights = NDArray[np.float32]
Calibration = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class CalibrationSample:
    """A window of one sender's feature map, on the host.

    Attributes:
        features: (y, x, channel).
        weights: (y, x): what fusion multiplies each pixel by; 0 where it is not sent.
        gradients: (probe, y, x, channel): of random sums of the heads' output near boxes, with
            respect to the weighted features. Over all samples, their products with an error in
            those give the mean squared error of one box.
        background: (channel,): the median of the whole map, which is empty road.
    """

    features: Tensor
    weights: Tensor
    gradients: Tensor
    background: Tensor


class Codec(ABC):
    """Turns the pixels that a receiver reads into bytes. See `register_codec`.

    tamp adds the header, the positions and a checksum. Keep no state between calls: a level is
    coded several times over to meet a volume, and the receiver has an instance of its own.

    If the class sets `has_step`, each message carries a step, which both sides find in `self.step`:
    `--codec-step`, or else from 0.25 to 2, coarser the more a level leaves out.

    Args:
        channels: Of a pixel.
        calibration: What `calibrate` returned.
        device: Where the features are.
    """

    name: ClassVar[str]
    has_step: ClassVar[bool] = False
    step = 1.0

    def __init__(self, channels: int, calibration: Calibration, device: torch.device) -> None:
        self.channels, self.calibration, self.device = channels, calibration, device

    @classmethod
    def calibrate(cls, samples: Sequence[CalibrationSample]) -> Calibration:
        """Work out what both sides must know beforehand. Called only if it is overridden.

        Args:
            samples: From a few frames, with no labels.

        Returns:
            Numpy arrays by name, which are stored in the run.
        """
        return {}

    @abstractmethod
    def encode(self, values: Tensor, weights: Weights) -> bytes:
        """Code one sender's pixels.

        Args:
            values: Float32 (pixel, channel) on the device: one row or more, for the pixels whose
                weight is above 0, row by row.
            weights: (y, x): what fusion will multiply each pixel by; below 1 on the mask's rim.

        Returns:
            What `decode` gets.
        """

    @abstractmethod
    def decode(self, data: bytes, weights: Weights) -> Tensor:
        """Undo `encode`. Raise `ValueError` if it cannot have written these bytes.

        Args:
            data: From `encode`.
            weights: As `encode` got them.

        Returns:
            The values (pixel, channel), on the host or the device.
        """


class Float32(Codec):
    """Every value as it is, in little-endian order."""

    name = "float32"

    @override
    def encode(self, values: Tensor, weights: Weights) -> bytes:
        return values.cpu().numpy().astype("<f4", copy=False).tobytes()

    @override
    def decode(self, data: bytes, weights: Weights) -> Tensor:
        values = np.frombuffer(data, "<f4").astype(np.float32)
        return torch.from_numpy(values.reshape(-1, self.channels))


def calibration_samples(
    network: FeatureFusion, frames: Iterable[tuple[Tensor, Tensor]], frame_count: int, whole: int
) -> list[CalibrationSample]:
    """Sample each frame's features (sensor, channel, y, x) where its confidence is highest.

    The first `whole` sensors send nothing, unless they are alone.
    """
    samples: list[CalibrationSample] = []
    generator, boxes = torch.Generator().manual_seed(0), 0.0
    for features, confidence in frames:
        first = min(whole, len(features) - 1)
        backgrounds = features[first:, :, ::2, ::2].cpu().flatten(2).median(2).values
        for window in _windows(features, confidence, first, -(-_WINDOWS // frame_count)):
            try:
                found, count = _probe(network, *window, first, backgrounds, generator)
            except RuntimeError:  # the method's layers fit no other size than the whole map's
                found, count = _probe(network, features, confidence, first, backgrounds, generator)
            samples, boxes = samples + found, boxes + count
    if boxes < 1:
        warn("the codec was calibrated on frames with no detection; use frames with traffic")
    scale = (_PROBES * max(boxes, 1e-12)) ** -0.5
    return [replace(sample, gradients=sample.gradients * scale) for sample in samples]


def _windows(
    features: Tensor, confidence: Tensor, first: int, count: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The features and confidence in up to `count` windows that hold the most confidence."""
    cells, pixels = confidence.shape[1:], features.shape[2:]
    size = [
        _WINDOW_CELLS if own > _WINDOW_CELLS and _WINDOW_STRIDE * under % own == 0 else own
        for own, under in zip(cells, pixels, strict=True)
    ]
    left = confidence[first:].amax(0).cpu() ** 2
    for _ in range(1 if size == list(cells) else count):
        sums = torch.nn.functional.avg_pool2d(left[None], size, _WINDOW_STRIDE)[0]
        corner = [_WINDOW_STRIDE * index for index in divmod(int(sums.argmax()), sums.shape[1])]
        y, x = (slice(start, start + side) for start, side in zip(corner, size, strict=True))
        left[y, x] = 0
        under_y, under_x = (
            slice(span.start * under // own, span.stop * under // own)
            for span, own, under in zip((y, x), cells, pixels, strict=True)
        )
        yield features[:, :, under_y, under_x], confidence[:, y, x]


def _probe(
    network: FeatureFusion,
    features: Tensor,
    confidence: Tensor,
    first: int,
    backgrounds: Tensor,
    generator: torch.Generator,
) -> tuple[list[CalibrationSample], float]:
    """A sample for each sender, and how many candidate boxes their gradients are summed over."""
    floors = confidence.flatten(1).quantile(1 - _SENT_SHARE, 1)
    masks = confidence >= floors[:, None, None]
    masks[:first] = True
    features = features.clone().requires_grad_()
    prediction = network.fuse(features, masks, [len(masks)])
    logits, deltas = prediction.score_logits, prediction.box_deltas.unflatten(1, (-1, BOX_VALUES))
    costs = logits.new_tensor(_IOU_LOSS)[:, None, None] * _LOGITS_PER_IOU
    nearness = (logits.detach().sigmoid() / network.config.score_threshold).clamp(max=1) ** 2
    outputs = torch.cat([logits[:, :, None], deltas * costs], 2) * nearness[:, :, None]
    if not outputs.requires_grad:
        raise InputError(f"{network.name}: its `fuse` has no gradient, which calibration needs")
    probes = torch.randn(_PROBES, *outputs.shape, generator=generator).to(outputs.device)
    each = [torch.autograd.grad(outputs, features, probe, retain_graph=True)[0] for probe in probes]
    weights = resize_masks(masks, features.shape[2:]).cpu()
    divisors = weights.clamp(min=1e-6)[:, None, ..., None]
    gradients = torch.stack(each, 1).movedim(2, -1).cpu() / divisors
    sent = features.detach().movedim(1, -1).cpu()[first:], weights[first:], gradients[first:]
    return list(map(CalibrationSample, *sent, backgrounds)), float(nearness.square().sum())

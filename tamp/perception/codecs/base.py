"""What a codec is, and the one that changes nothing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import override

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

"""`--codec transform`: a transform code that is calibrated for a checkpoint, and never trained.

A vector is the weighted difference from empty road, over a square of pixels. It is whitened by
G^(1/2), where G is the second moment of the heads' gradient, so that an error costs the boxes the
same in every direction. It is then turned to its principal components, most of which are near
zero, and all are quantised with one step.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from tamp._arrays import Ints
from tamp.perception.codecs.base import Calibration, CalibrationSample, Codec, Weights
from tamp.perception.codecs.entropy import MAX_MAGNITUDE, decode_symbols, encode_symbols

BOX_ERROR = 0.25  # root mean square, in logits, that step 1 is calibrated to
_ROUNDING = 0.38  # below a half: a value that is barely 1 costs more bits than it is worth
_FAINTEST = 0.15  # of the step: a component of less spread is never sent
_RIDGE = 0.01  # of G's mean eigenvalue, for directions that the few probes missed
_UNSEEN_VARIANCE = 1e-3  # of the mean, for channels that were idle in the samples
_LONGEST_VECTOR = 512  # of a square; for more, the samples are too few


class Transform(Codec):
    """Its calibration is `background` (channel,), `analysis` (value, component), and `spreads`."""

    name, has_step = "transform", True

    def __init__(self, channels: int, calibration: Calibration, device: torch.device) -> None:
        super().__init__(channels, calibration, device)
        analysis, self._spreads = calibration["analysis"], calibration["spreads"]
        self._side = math.isqrt(len(analysis) // channels)
        arrays = calibration["background"], analysis.T, np.linalg.inv(analysis.astype(np.float64))
        self._background, self._analysis, self._synthesis = (
            torch.from_numpy(np.array(array, np.float32, order="C")).to(device) for array in arrays
        )

    @classmethod
    @override
    def calibrate(cls, samples: Sequence[CalibrationSample]) -> Calibration:
        """Fit the transform to single pixels and to squares of four, and keep the shorter code."""
        background = torch.stack([sample.background for sample in samples]).median(0).values
        sides = [1, 2] if 4 * len(background) <= _LONGEST_VECTOR else [1]
        fits = [_fit(samples, background, side) for side in sides]
        _, analysis, spreads = min(fits, key=lambda fit: fit[0])
        tensors = {"background": background, "analysis": analysis, "spreads": spreads}
        return {name: tensor.float().numpy() for name, tensor in tensors.items()}

    @override
    def encode(self, values: Tensor, weights: Weights) -> bytes:
        vectors = _vectors(values, self._background, weights, self._side)
        components = int((self._spreads > _FAINTEST * self.step).sum())
        symbols = _quantise((self._analysis[:components] / self.step) @ vectors.T)
        return encode_symbols(symbols.cpu().numpy())

    @override
    def decode(self, data: bytes, weights: Weights) -> Tensor:
        places, scales, squares = _layout(weights, self._side)
        symbols = torch.from_numpy(decode_symbols(data, len(self._spreads), squares))
        vectors = symbols.to(self.device).float().T @ (self._synthesis[: len(symbols)] * self.step)
        rows, divisors = (torch.from_numpy(own).to(self.device) for own in (places, scales))
        values = vectors.view(-1, self.channels).index_select(0, rows)
        return torch.addcdiv(self._background, values, divisors, out=values)


def _layout(weights: Weights, side: int) -> tuple[Ints, Weights, int]:
    """Each sent pixel's place in (square, y, x), its weight (pixel, 1), and the squares' number."""
    pixels = np.flatnonzero(weights > 0).astype(np.int32)
    # Shifted by a pixel, squares of four tile a cell and its rim exactly.
    y, x = (index + side - 1 for index in np.divmod(pixels, weights.shape[1]))
    square = y // side * (weights.shape[1] // side + 1) + x // side
    rank = np.zeros(square.max() + 1, np.int64)
    rank[square] = 1
    occupied = np.flatnonzero(rank > 0)
    rank[occupied] = np.arange(len(occupied))
    places = rank[square] * side**2 + (y & side - 1) * side + (x & side - 1)
    return places, weights.ravel()[pixels, None], len(occupied)


def _vectors(values: Tensor, background: Tensor, weights: Weights, side: int) -> Tensor:
    """From (pixel, channel) to weighted differences (square, value); 0 where nothing is sent."""
    places, scales, squares = _layout(weights, side)
    rows, factors = np.zeros(squares * side**2, np.int64), np.zeros((squares * side**2, 1), "f")
    rows[places], factors[places] = np.arange(len(places)), scales
    vectors = values.index_select(0, torch.from_numpy(rows).to(values.device)).sub_(background)
    return vectors.mul_(torch.from_numpy(factors).to(values.device)).view(squares, -1)


def _quantise(values: Tensor) -> Tensor:
    return values.add(values.sign(), alpha=_ROUNDING).clamp_(-MAX_MAGNITUDE, MAX_MAGNITUDE).int()


def _fit(
    samples: Sequence[CalibrationSample], background: Tensor, side: int
) -> tuple[int, Tensor, Tensor]:
    """The samples' coded bytes, the analysis matrix for a step of 1, and the spreads."""
    stacks = []
    for sample in samples:
        weights, sent = sample.weights.numpy(), sample.weights > 0
        own = [_vectors(sample.features[sent], background, weights, side)]
        for probe in sample.gradients:
            own.append(_vectors(probe[sent], background * 0, np.sign(weights), side))
        stacks.append(torch.stack(own))
    stack = torch.cat(stacks, 1).double()
    vectors, gradients = stack[0], stack[1:]  # (square, value) and (probe, square, value)
    costs, directions = torch.linalg.eigh(gradients.flatten(0, 1).T @ gradients.flatten(0, 1))
    whitening = directions * (costs + _RIDGE * costs.mean() + 1e-12).sqrt()
    moments = vectors.T @ vectors / len(vectors)
    moments.diagonal().add_(_UNSEEN_VARIANCE * moments.diagonal().mean())
    variances, components = torch.linalg.eigh(whitening.T @ moments @ whitening)
    analysis = whitening @ components.flip(1)
    coefficients = (vectors @ analysis).float()
    gradients = (gradients @ analysis.inverse().T).float()
    # The coarsest step, in quarters of an octave, at which the boxes' linearised error is small.
    for step in (BOX_ERROR * 2 ** (quarter / 4) for quarter in range(8, -32, -1)):
        symbols = _quantise(coefficients / step)
        errors = (gradients * (symbols * step - coefficients)).sum(2)
        if errors.square().sum() <= BOX_ERROR**2:
            break
    spreads = variances.flip(0).clamp(min=0).sqrt() / step
    return len(encode_symbols(symbols.T.contiguous().numpy())), analysis / step, spreads

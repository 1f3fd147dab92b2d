"""`--codec transform`: a transform code that is calibrated for a checkpoint, and never trained.

A vector is the weighted difference from empty road, over a square of pixels. It is whitened by
G^(1/2), where G is the second moment of the heads' gradient, so that an error costs the boxes the
same in every direction. It is then turned to its principal components, most of which are near
zero, and all are quantised with one step.

Components are entropy coded in bands, the strongest first. A vector's activity is the sum of its
magnitudes in the bands so far. Its values in the next band follow a two-sided geometric
distribution, whose mean is in proportion to that. The encoder states each band's proportion, so
none is calibrated. Every table and choice of table is made of integers alone.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import constriction
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import override

from tamp._arrays import Ints
from tamp._jit import jit
from tamp.perception.codecs.base import Calibration, CalibrationSample, Codec, Weights

BOX_ERROR = 0.25  # root mean square, in logits, that step 1 is calibrated to
_ROUNDING = 0.38  # below a half: a value that is barely 1 costs more bits than it is worth
_FAINTEST = 0.15  # of the step: a component of less spread is never sent
_RIDGE = 0.01  # of G's mean eigenvalue, for directions that the few probes missed
_UNSEEN_VARIANCE = 1e-3  # of the mean, for channels that were idle in the samples
_LONGEST_VECTOR = 512  # of a square; for more, the samples are too few
Symbols = NDArray[np.int32]
_Octaves = NDArray[np.uint8]
MAX_MAGNITUDE = 2**21
_UNIT = 2**12
# 2, 3, 4, 6, 8, 12, ...: half octaves. Table t has the mean magnitude _LADDER[t] / _UNIT.
_LADDER = np.array([(2 + step % 2) << step // 2 for step in range(40)], np.int32)
_LIMITS = 3 + 12 * _LADDER // _UNIT  # a table's largest magnitude stands for all larger ones too
_OCTAVES = np.array([activity.bit_length() for activity in range(2**12)], np.uint8)
_BAND_BYTES = 3  # the lowest octave that is not all zeros; the offsets of octave 0 and of the rest
_ZERO_OFFSET = 64  # stored offsets are unsigned
_EXCESS = constriction.stream.model.Uniform(2 * MAX_MAGNITUDE + 1)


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
    is_occupied = np.zeros(square.max() + 1, bool)
    is_occupied[square] = True
    occupied, rank = np.flatnonzero(is_occupied), np.empty(len(is_occupied), np.int64)
    rank[occupied] = np.arange(len(occupied))
    places = rank.take(square) * side**2 + (y & side - 1) * side + (x & side - 1)
    return places, weights.take(pixels)[:, None], len(occupied)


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


def encode_symbols(symbols: Symbols) -> bytes:
    """Code (component, vector) whole numbers of at most `MAX_MAGNITUDE`."""
    used = np.flatnonzero(symbols.any(1))
    symbols = symbols[: used[-1] + 1 if len(used) else 0]
    activity = np.zeros(symbols.shape[1], np.int32)
    headers, parts = bytearray(), []
    for band in _bands(len(symbols)):
        values, octaves = symbols[band], _OCTAVES.take(activity, mode="clip")
        magnitudes = np.abs(values).sum(0, np.int32)
        activity += magnitudes
        if band.start == 0:  # the strongest component is much like its neighbour's
            values = np.ediff1d(values, to_begin=values[0, 0])[None]
            magnitudes = np.abs(values[0])
        header = _header(octaves, magnitudes, len(values))
        order, limits, groups = _groups(octaves, *header)
        shifted, excess = _clip(values, order, limits)
        parts += [(shifted[at : at + size].ravel(), _model(table)) for table, at, size in groups]
        parts.append((excess, _EXCESS))
        headers.extend(header)
    coder = constriction.stream.stack.AnsCoder()
    for part in reversed(parts):
        coder.encode_reverse(*part)
    words: bytes = coder.get_compressed().astype("<u4").tobytes()
    return len(symbols).to_bytes(2, "little") + bytes(headers) + words


def decode_symbols(data: bytes, most_components: int, count: int) -> Symbols:
    """The (component, vector) that `encode_symbols` coded, but for its last rows of zeros."""
    components = int.from_bytes(data[:2], "little")
    bands = _bands(components)
    start = 2 + _BAND_BYTES * len(bands)
    if components > most_components or len(data) < start:
        raise ValueError("its table of components is damaged")
    coder = constriction.stream.stack.AnsCoder(np.frombuffer(data[start:], "<u4").astype(np.uint32))
    symbols, activity = np.zeros((components, count), np.int32), np.zeros(count, np.int32)
    headers = np.frombuffer(data[2:start], np.uint8).reshape(-1, _BAND_BYTES).tolist()
    for band, header in zip(bands, headers, strict=True):
        order, limits, groups = _groups(_OCTAVES.take(activity, mode="clip"), *header)
        values = symbols[band]
        parts = [coder.decode(_model(table), len(values) * size) for table, _, size in groups]
        if len(beyond := _unclip(np.concatenate([limits[:0], *parts]), order, limits, values)):
            values.flat[beyond] += np.sign(values.flat[beyond]) * coder.decode(_EXCESS, len(beyond))
        if band.start == 0:
            values.cumsum(1, out=values)
        activity += np.abs(values).sum(0, np.int32)
    if not coder.is_empty():
        raise ValueError("it has bytes left over")
    return symbols


def _bands(components: int) -> list[slice]:
    """Components 0, 1, 2, 3, 4 to 5, 6 to 7, 8 to 11, ..."""
    edges = [edge for edge in (0, 1, *_LADDER.tolist()) if edge < components]
    return [slice(*pair) for pair in pairwise([*edges, components])]


@jit
def _header(octaves: _Octaves, magnitudes: Symbols, width: int) -> tuple[int, int, int]:
    """A band's header, from each vector's octave and its sum of magnitudes in the band."""
    lowest = octaves.max() + 1
    for vector, octave in enumerate(octaves):
        if magnitudes[vector]:
            lowest = min(lowest, octave)
    sums, weights = np.ones(2), np.ones(2)  # of octave 0, and of the other coded ones
    for vector, octave in enumerate(octaves):
        if octave == 0 or octave >= lowest:
            sums[min(octave, 1)] += _UNIT * magnitudes[vector]
            weights[min(octave, 1)] += width * _LADDER[2 * octave]
    # Only the encoder computes these, so it may round as it likes.
    offsets = [max(_ZERO_OFFSET + round(2 * math.log2(sums[i] / weights[i])), 0) for i in (0, 1)]
    return lowest, offsets[0], offsets[1]


@jit
def _groups(
    octaves: _Octaves, lowest: int, first_offset: int, offset: int
) -> tuple[Ints, Symbols, list[tuple[int, int, int]]]:
    """The coded vectors by octave, their limits, and each octave's table, start and size."""
    order, limits = np.empty(len(octaves) + 1, np.int64), np.empty(len(octaves), np.int32)
    groups, end = [], 0
    for octave in range(lowest, octaves.max() + 1):
        table = 2 * octave + (offset if octave else first_offset) - _ZERO_OFFSET
        table, start = min(max(table, 0), len(_LADDER) - 1), end
        for vector in range(len(octaves)):
            order[end] = vector  # it stays only if `end` moves on; a branch would be slower
            end += octaves[vector] == octave
        limits[start:end] = _LIMITS[table]
        groups.append((table, start, end - start))
    return order[:end], limits[:end], groups


@jit
def _clip(values: Symbols, order: Ints, limits: Symbols) -> tuple[Symbols, Symbols]:
    """A band's places in their tables, (ordered vector, component), and what the limits cut off."""
    shifted, excess = np.empty((len(order), len(values)), np.int32), []
    for component in range(len(values)):
        for place, limit in enumerate(limits):
            value = values[component, order[place]]
            shifted[place, component] = min(max(value, -limit), limit) + limit
            if abs(value) >= limit:
                excess.append(abs(value) - limit)
    return shifted, np.array(excess, np.int32)


@jit
def _unclip(shifted: Symbols, order: Ints, limits: Symbols, values: Symbols) -> Ints:
    """Undo `_clip` into `values`, and give the flat indices of those that lack their excess."""
    beyond = []
    for component in range(len(values)):
        for place, limit in enumerate(limits):
            value = shifted[place * len(values) + component] - limit
            values[component, order[place]] = value
            if abs(value) == limit:
                beyond.append(component * values.shape[1] + order[place])
    return np.array(beyond, np.int64)


@cache
def _model(table: int) -> object:
    mean = int(_LADDER[table])
    ratio = math.isqrt((_UNIT**2 + mean**2) << 40) - (_UNIT << 20), mean << 20
    counts = [2**36]
    for _ in range(_LIMITS[table]):
        counts.append(counts[-1] * ratio[0] // ratio[1])
    # Exact in float64, as are their sums, so constriction rounds them alike on every machine.
    both_sides = np.array(counts[:0:-1] + counts, np.float64)
    return constriction.stream.model.Categorical(both_sides, perfect=False)

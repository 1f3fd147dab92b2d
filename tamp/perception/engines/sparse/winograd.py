"""Winograd's minimal filtering for 3x3 convolutions, on tiles of 4x4 outputs.

A direct sum takes 144 products for a tile. With stride 1, F(4x4, 3x3) takes 36. With stride 2, the
even inputs along an axis meet two taps and the odd ones a single tap; F(4, 2) on both takes 81.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._arrays import Floats
from tamp.perception.engines.folded import Layer
from tamp.perception.engines.sparse.kernels import pack_transform, pack_weights, sum_tiles
from tamp.perception.engines.sparse.maps import new_table

TILE = 4
# With infinity, the points of interpolation. These round less than the usual 0, ±1, ±2.
_POINTS = (0.625, -0.625, 1.5, -1.5, 0.0)


@dataclass(frozen=True)
class _Algorithm:
    """Along one axis: tile = to_tile @ (for each point, the sum of its products)."""

    from_window: Floats  # (product, input)
    from_kernel: Floats  # (product, tap)
    point_of_product: NDArray[np.int64]
    to_tile: Floats  # (output, point)


@cache
def _algorithm(stride: int) -> _Algorithm:
    points = 6 if stride == 1 else 5

    def evaluation(terms: int) -> Floats:
        finite = np.vander(_POINTS[: points - 1], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])

    window, tile = np.linalg.inv(evaluation(points)).T.astype(np.float64), evaluation(TILE).T
    if stride == 1:
        return _Algorithm(window, evaluation(3), np.arange(points), tile)
    # The single tap is a constant polynomial, which is 0 at infinity: one product fewer.
    from_window, from_kernel = np.zeros((9, 9)), np.zeros((9, 3))
    from_window[:5, ::2], from_kernel[:5, ::2] = window, evaluation(2)
    from_window[5:, 1::2], from_kernel[5:, 1] = window[:4, :4], 1
    return _Algorithm(from_window, from_kernel, np.r_[:5, :4], tile)


def _transformed_kernels(layer: Layer) -> Tensor:
    """(product, input, output)."""
    from_kernel = _algorithm(layer.stride).from_kernel
    both_axes = torch.from_numpy(np.kron(from_kernel, from_kernel)).to(layer.weight)
    taps = layer.weight.permute(2, 3, 1, 0).flatten(0, 1)
    return (both_axes @ taps.flatten(1)).view(-1, *taps.shape[1:])


class CompiledWinograd:
    """One layer, tile by tile, on a CPU. It is called as `Winograd` is.

    Args:
        layer: In float32, with a 3x3 kernel and a stride of 1.
    """

    def __init__(self, layer: Layer) -> None:
        algorithm = _algorithm(1)
        self.window = algorithm.from_window.shape[1]
        self._weights = pack_weights(_transformed_kernels(layer), layer.bias)
        self._transforms = pack_transform(algorithm.from_window), pack_transform(algorithm.to_tile)

    def __call__(self, vectors: Tensor, window_ids: Tensor, table: Tensor, rows: Tensor) -> None:
        tables = vectors.numpy(), window_ids.numpy(), table.numpy(), rows.numpy()
        sum_tiles(*tables, self._weights, *self._transforms)


class Winograd:
    """One layer, tile by tile, in torch's operations.

    Args:
        layer: In float32, with a 3x3 kernel and a stride of 1 or 2.
    """

    def __init__(self, layer: Layer) -> None:
        algorithm, device = _algorithm(layer.stride), layer.weight.device
        self._width, inputs = layer.weight.shape[:2]
        self.window = algorithm.from_window.shape[1]
        self._from_window = _Transform(algorithm.from_window, layer.weight.new_zeros(inputs))
        bias = layer.weight.new_zeros(self._width) if layer.bias is None else layer.bias
        self._to_tile = _Transform(algorithm.to_tile, bias, relu=layer.bias is not None)
        # The products of one point are one matrix product, with their channels side by side; and
        # points with equally many are one batch.
        along = algorithm.point_of_product
        point = (along[:, None] * (along.max() + 1) + along).flatten()
        depth = np.bincount(point)
        order = np.lexsort((point, depth[point]))
        kernels = _transformed_kernels(layer).index_select(0, torch.from_numpy(order).to(device))
        depths, counts = (each.tolist() for each in np.unique(depth[point], return_counts=True))
        self._batches = [
            (own, batch.view(-1, own * inputs, self._width))
            for own, batch in zip(depths, kernels.split(counts), strict=True)
        ]
        place = np.argsort(order)
        first = np.array([place[point == own].min() for own in point])
        rank = np.argsort(np.argsort(depth, kind="stable"))
        self._first, self._depth, self._within, self._rank = (
            torch.from_numpy(each).int().to(device)
            for each in (first, depth[point], place - first + 1, rank)
        )

    def __call__(self, vectors: Tensor, window_ids: Tensor, table: Tensor, rows: Tensor) -> None:
        """Read `vectors` at (tile, window²) ids; write `table` at (tile, 16) rows other than 0."""
        tiles = len(window_ids)
        tile = torch.arange(tiles, dtype=torch.int32, device=rows.device)[:, None]
        spectra = new_table(vectors, tiles * len(self._first), vectors.shape[1])
        sums = new_table(vectors, tiles * len(self._rank), self._width)
        places = self._first * tiles + self._within + tile * self._depth
        self._from_window(vectors, window_ids, spectra, places)
        read, written = spectra[1:], sums[1:].view(-1, tiles, self._width)
        for depth, kernels in self._batches:
            points = len(kernels)
            factors = read[: points * tiles * depth].view(points, tiles, -1)
            torch.bmm(factors, kernels, out=written[:points])
            read, written = read[points * tiles * depth :], written[points:]
        self._to_tile(sums, self._rank * tiles + 1 + tile, table, rows)


class _Transform:
    """A small matrix along both axes of squares of vectors, which are rows of tables."""

    def __init__(self, matrix: Floats, bias: Tensor, *, relu: bool = False) -> None:
        self._both_axes = torch.from_numpy(np.kron(matrix, matrix)).float().to(bias.device)
        self._bias, self._floor = bias, 0.0 if relu else -np.inf

    def __call__(self, source: Tensor, reads: Tensor, target: Tensor, writes: Tensor) -> None:
        squares = source.index_select(0, reads.flatten()).view(*reads.shape, -1)
        results = torch.baddbmm(self._bias, self._both_axes.expand(len(reads), -1, -1), squares)
        target.index_put_((writes,), results.clamp_(min=self._floor))
        target[0].zero_()

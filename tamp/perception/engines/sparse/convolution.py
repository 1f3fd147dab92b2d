"""Convolutions that run once for each distinct window."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from tamp.perception.engines.base import Layer, Wanted
from tamp.perception.engines.sparse.grouping import group_windows, windows_at
from tamp.perception.engines.sparse.kernels import TILE, WINDOW, Weights, sum_tiles, sum_windows
from tamp.perception.engines.sparse.maps import Maps, new_table, spread_ids, wanted_pixels
from tamp.perception.engines.sparse.steps import in_steps
from tamp.perception.models.config import convolved_size

DENSE_SHARE = 0.7  # with more of the windows distinct, the library's convolution is quicker
WIDE_CHANNELS = 64  # with fewer, neither Winograd's transforms nor compiled sums pay
WINOGRAD_PIXELS = 6  # a tile costs as much as so many direct sums
_TILE_VALUES = 2**12  # the same at any width, so that loading the kernels is spread as thinly


class Convolution:
    """One layer on `Maps`. Its ids are ready on return, and its vectors after `finish_steps`."""

    def __init__(self, layer: Layer) -> None:
        self.width, input_width, self.kernel, _ = layer.weight.shape
        self.stride, self.padding = layer.stride, layer.padding
        self._weight, self._bias = layer.weight, layer.bias
        self._matrix = self._weight.permute(0, 2, 3, 1).flatten(1).T  # (tap x input, output)
        self._compiled = _compiled(self._matrix.unflatten(0, (-1, input_width)), layer.bias)
        # With stride 2, direct sums save as much as Winograd's by skipping zeros.
        is_tiled = self._compiled is not None and (self.kernel, self.stride) == (3, 1)
        self._winograd = Weights.for_tiles(layer.weight, layer.bias) if is_tiled else None

    def output_size(self, size: Sequence[int]) -> tuple[int, int]:
        """The output's (y, x), given the input's."""
        return convolved_size((size[0], size[1]), self.kernel, self.stride, self.padding)

    def reads(self, wanted: Tensor, size: Sequence[int]) -> Tensor:
        """The pixels (y, x) of an input of this size on which the wanted outputs depend."""
        pad, stride = self.padding, self.stride
        rows, columns = wanted.shape
        across = wanted.new_zeros(rows, size[1] + 2 * pad)
        read = wanted.new_zeros(size[0] + 2 * pad, size[1] + 2 * pad)
        for tap in range(self.kernel):
            across[:, tap::stride][:, :columns] |= wanted
        for tap in range(self.kernel):
            read[tap::stride][:rows] |= across
        return read[pad : pad + size[0], pad : pad + size[1]]

    def __call__(self, maps: Maps, wanted: Wanted) -> Maps:
        device, pad = maps.ids.device, self.padding
        shape = (len(maps.ids), *self.output_size(maps.ids.shape[1:]))
        margin = pad + TILE  # lets the last tile hang over the edge
        padded = nn.functional.pad(maps.ids, (pad, margin, pad, margin))
        pixels = wanted_pixels(wanted, shape, device)
        starts = _window_starts(padded, shape, self.stride)
        if wanted is not None:
            starts = starts.index_select(0, pixels)
        numbers, firsts = group_windows(padded.flatten(), starts, _offsets(padded, self.kernel))
        starts, first_pixels = starts.index_select(0, firsts), pixels.index_select(0, firsts)
        if len(firsts) > DENSE_SHARE * math.prod(shape) and self._compiled is None:
            numbers = (first_pixels + 1).int().index_select(0, numbers - 1)
            return Maps(self._dense(maps, shape), spread_ids(numbers, pixels, shape))
        table = new_table(maps.vectors, len(firsts), self.width)
        rows = torch.arange(1, len(table), device=device)
        if self._winograd is None:
            self._direct(maps.vectors, padded, starts, table, rows)
        else:
            grid = numbers.new_zeros(math.prod(shape)).scatter_(0, first_pixels, rows.int())
            self._tiled(maps.vectors, padded, starts, table, grid.view(shape))
        return Maps(table, spread_ids(numbers, pixels, shape))

    def _dense(self, maps: Maps, shape: Sequence[int]) -> Tensor:
        """A table with a row for every pixel."""
        table = new_table(maps.vectors, math.prod(shape), self.width)
        outputs = table[1:].view(*shape, self.width).permute(0, 3, 1, 2)

        def fill(step: slice) -> None:
            inputs = maps.with_ids(maps.ids[step]).dense()
            outputs[step] = torch.conv2d(inputs, self._weight, None, self.stride, self.padding)
            self._activate(outputs[step].permute(0, 2, 3, 1))

        in_steps(fill, len(outputs), outputs[0].numel(), table.device)
        return table

    def _direct(
        self, vectors: Tensor, padded: Tensor, starts: Tensor, table: Tensor, rows: Tensor
    ) -> None:
        """Fill these `rows` with the sums over the windows at `starts`."""
        offsets, weights = _offsets(padded, self.kernel), self._compiled

        def fill(step: slice) -> None:
            ids, own = windows_at(padded, starts[step], offsets), rows[step]
            if weights is None:
                windows = vectors.index_select(0, ids.flatten()).view(-1, len(self._matrix))
                table.index_copy_(0, own, self._activate(windows @ self._matrix))
            else:
                sum_windows(vectors.numpy(), ids.numpy(), table.numpy(), own.numpy(), weights)

        in_steps(fill, len(starts), len(self._matrix), table.device)

    def _tiled(
        self, vectors: Tensor, padded: Tensor, starts: Tensor, table: Tensor, grid: Tensor
    ) -> None:
        """Start filling the rows that `grid` names at their pixels, by tiles where that pays."""
        weights = self._winograd
        assert weights is not None
        grid = nn.functional.pad(grid, (0, -grid.shape[2] % TILE, 0, -grid.shape[1] % TILE))
        tiles = grid.unfold(1, TILE, TILE).unfold(2, TILE, TILE)
        corners = _window_starts(padded, tiles.shape[:3], TILE)
        tiles = tiles.reshape(-1, TILE**2)
        counts = tiles.sign().sum(1, dtype=torch.int32)
        chosen, offsets = (counts >= WINOGRAD_PIXELS).nonzero()[:, 0], _offsets(padded, WINDOW)

        def fill(step: slice) -> None:
            own = chosen[step]
            window_ids = windows_at(padded, corners.index_select(0, own), offsets).numpy()
            sum_tiles(vectors.numpy(), window_ids, table.numpy(), tiles[own].numpy(), weights)

        strays = tiles[(counts > 0) & (counts < WINOGRAD_PIXELS)]
        rows = strays[strays > 0].long()
        self._direct(vectors, padded, starts.index_select(0, rows - 1), table, rows)
        in_steps(fill, len(chosen), _TILE_VALUES, table.device, wait=False)

    def _activate(self, sums: Tensor) -> Tensor:
        return sums if self._bias is None else sums.add_(self._bias).relu_()


class Upsampler:
    """A transposed convolution on `Maps`, with a bias, and a kernel that equals its stride."""

    def __init__(self, layer: Layer) -> None:
        assert layer.bias is not None
        self.width, self.stride = len(layer.bias), layer.stride
        self._matrix = layer.weight.permute(0, 2, 3, 1).flatten(1)  # (input, phase x output)
        self._bias = layer.bias.repeat(self.stride**2)
        self._compiled = _compiled(self._matrix[None], self._bias)

    def reads(self, wanted: Tensor) -> Tensor:
        """The input pixels (y, x) on which the wanted outputs depend."""
        return nn.functional.max_pool2d(wanted[None].float(), self.stride)[0] > 0

    def __call__(self, maps: Maps) -> Maps:
        inputs, phases = maps.vectors[1:], self.stride**2
        table = new_table(inputs, len(inputs) * phases, self.width)
        outputs = table[1:].view(len(inputs), phases * self.width)

        def fill(step: slice) -> None:
            if self._compiled is None:
                torch.mm(inputs[step], self._matrix, out=outputs[step]).add_(self._bias).relu_()
            else:
                rows = np.arange(step.start, step.stop)
                ids = (rows[:, None] + 1).astype(np.int32)
                sum_windows(maps.vectors.numpy(), ids, outputs.numpy(), rows, self._compiled)

        in_steps(fill, len(inputs), phases * self.width, table.device)
        # Vector n becomes vectors (n - 1) x phases + 1 and on; 0 stays 0.
        phase = torch.arange(1 - phases, 1, dtype=torch.int32, device=table.device)
        ids = maps.ids[:, :, None, :, None] * phases + phase.view(self.stride, 1, self.stride)
        return Maps(table, ids.clamp_(min=0).flatten(3, 4).flatten(1, 2))


def _compiled(matrices: Tensor, bias: Tensor | None) -> Weights | None:
    """The (tap, input, output) matrices for the compiled sums, if those serve this layer."""
    suits = matrices.device.type == "cpu" and matrices.dtype == torch.float32
    wide = min(matrices.shape[1:]) >= WIDE_CHANNELS
    return Weights.of(matrices, bias) if suits and wide else None


def _window_starts(padded: Tensor, shape: Sequence[int], stride: int) -> Tensor:
    """The flat positions of the first pixels of (map, y, x) windows, `stride` apart."""
    maps, rows, columns = (torch.arange(count, device=padded.device) for count in shape)
    lines = maps[:, None] * padded.stride(0) + rows * (stride * padded.stride(1))
    return (lines[:, :, None] + columns * stride).flatten()


def _offsets(padded: Tensor, side: int) -> Tensor:
    """The flat offsets of a square window from its first pixel."""
    along = torch.arange(side, device=padded.device)
    return (along[:, None] * padded.shape[2] + along).flatten()

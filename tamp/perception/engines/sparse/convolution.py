"""Convolutions that run once for each distinct window."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from tamp.perception.engines.sparse.grouping import group_windows
from tamp.perception.engines.sparse.maps import (
    Maps,
    Wanted,
    new_table,
    spread_ids,
    steps,
    wanted_pixels,
)
from tamp.perception.engines.sparse.winograd import TILE, WINDOW, Winograd
from tamp.perception.models.config import convolved_size

DENSE_SHARE = 0.7  # with more of the windows distinct, the library's convolution is quicker
WINOGRAD_WIDTH = 64  # with fewer channels, the transforms cost more than they save
WINOGRAD_PIXELS = 7  # a tile costs as much as this many direct sums


class Convolution:
    """A square convolution with an optional bias and ReLU."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None, *, stride: int, padding: int, winograd: bool
    ) -> None:
        """With a `bias` comes a ReLU; with none, the output is a partial sum."""
        self.width, input_width, self.kernel, _ = weight.shape
        self.stride, self.padding = stride, padding
        self._weight = weight.contiguous(memory_format=torch.channels_last)
        self._matrix = self._weight.permute(0, 2, 3, 1).flatten(1).T  # (tap x input, output)
        self._bias = bias
        suits = self.kernel == 3 and stride == 1 and min(self.width, input_width) >= WINOGRAD_WIDTH
        self._winograd = Winograd(weight) if winograd and suits else None

    def output_size(self, size: Sequence[int]) -> tuple[int, int]:
        """Apply the kernel, stride and padding to a size.

        Args:
            size: Of the input, as (y, x).

        Returns:
            The output's (y, x).
        """
        return convolved_size((size[0], size[1]), self.kernel, self.stride, self.padding)

    def reads(self, wanted: Tensor, size: Sequence[int]) -> Tensor:
        """The input pixels on which the wanted outputs depend.

        Args:
            wanted: Booleans (map, y, x) over the output.
            size: Of the input, as (y, x).

        Returns:
            Booleans (map, y, x) over the input.
        """
        pad, stride = self.padding, self.stride
        maps, rows, columns = wanted.shape
        across = wanted.new_zeros(maps, rows, size[1] + 2 * pad)
        read = wanted.new_zeros(maps, size[0] + 2 * pad, size[1] + 2 * pad)
        for tap in range(self.kernel):
            across[:, :, tap::stride][:, :, :columns] |= wanted
        for tap in range(self.kernel):
            read[:, tap::stride][:, :rows] |= across
        return read[:, pad : pad + size[0], pad : pad + size[1]]

    def __call__(self, maps: Maps, wanted: Wanted) -> Maps:
        device, pad = maps.ids.device, self.padding
        shape = (len(maps.ids), *self.output_size(maps.ids.shape[1:]))
        # The extra margin lets the last tile hang over the edge.
        padded = nn.functional.pad(maps.ids, (pad, pad + TILE, pad, pad + TILE))
        pixels = wanted_pixels(wanted, shape, device)
        starts = self._window_starts(padded, shape)
        if wanted is not None:
            starts = starts[pixels]
        numbers, firsts = group_windows(padded.flatten(), starts, _offsets(padded, self.kernel))
        table = new_table(maps.vectors, len(firsts), self.width)
        # cuDNN has its own Winograd; the CPU's library has none.
        tiles_win = self._winograd is not None and device.type == "cpu"
        if len(firsts) > DENSE_SHARE * shape[0] * shape[1] * shape[2] and not tiles_win:
            self._dense(maps, pixels[firsts], table[1:])
        elif self._winograd is not None and len(firsts):
            renumbered = self._tiled(
                self._winograd, maps.vectors, padded, starts[firsts], table[1:]
            )
            numbers = renumbered.index_select(0, numbers)
        else:
            self._direct(maps.vectors, padded, starts[firsts], table[1:])
        return Maps(table, spread_ids(numbers, pixels, shape))

    def _window_starts(self, padded: Tensor, shape: Sequence[int]) -> Tensor:
        """For each output pixel, the flat position of its window's first pixel."""
        maps, rows, columns = (torch.arange(count, device=padded.device) for count in shape)
        lines = maps[:, None] * padded.stride(0) + rows * self.stride * padded.stride(1)
        return (lines[:, :, None] + columns * self.stride).flatten()

    def _dense(self, maps: Maps, places: Tensor, out: Tensor) -> None:
        whole = nn.functional.conv2d(maps.dense(), self._weight, None, self.stride, self.padding)
        torch.index_select(whole.permute(0, 2, 3, 1).flatten(0, 2), 0, places, out=out)
        self._activate(out)

    def _direct(self, vectors: Tensor, padded: Tensor, starts: Tensor, out: Tensor) -> None:
        window_ids = padded.take(starts[:, None] + _offsets(padded, self.kernel))
        for step in steps(len(starts), len(self._matrix), out.device):
            windows = vectors.index_select(0, window_ids[step].flatten())
            torch.mm(windows.view(-1, len(self._matrix)), self._matrix, out=out[step])
            self._activate(out[step])

    def _tiled(
        self, winograd: Winograd, vectors: Tensor, padded: Tensor, starts: Tensor, out: Tensor
    ) -> Tensor:
        """Fill `out` tile by tile, then with the strays. Returns each number's new one."""
        row = starts % padded.stride(0) // padded.shape[2] % TILE
        column = starts % padded.shape[2] % TILE
        tile_starts, order = (starts - row * padded.shape[2] - column).sort(stable=True)
        tile_starts, counts = tile_starts.unique_consecutive(return_counts=True)
        full = counts >= WINOGRAD_PIXELS
        in_full = full.repeat_interleave(counts, output_size=len(order))
        tiled, strays = order[in_full], order[~in_full]
        tile_starts, counts = tile_starts[full], counts[full]
        tile_of = torch.repeat_interleave(counts, output_size=len(tiled))
        places = tile_of * TILE**2 + (row * TILE + column)[tiled]
        window_ids = padded.take(tile_starts[:, None] + _offsets(padded, WINDOW))
        bounds = [0, *counts.cumsum(0).tolist()]
        # The same number of tiles at any width, so that loading the kernels is spread as thinly.
        for step in steps(len(counts), WINDOW**2 * WINOGRAD_WIDTH, out.device):
            outputs = winograd(vectors, window_ids[step])
            own = slice(bounds[step.start], bounds[step.stop])
            picks = places[own] - step.start * TILE**2
            self._activate(torch.index_select(outputs, 0, picks, out=out[own]))
        self._direct(vectors, padded, starts[strays], out[len(tiled) :])
        renumbered = padded.new_zeros(len(starts) + 1)
        new_numbers = torch.arange(1, len(starts) + 1, dtype=torch.int32, device=out.device)
        renumbered[torch.cat([tiled, strays]) + 1] = new_numbers
        return renumbered

    def _activate(self, sums: Tensor) -> None:
        if self._bias is not None:
            sums.add_(self._bias).relu_()


class Upsampler:
    """A transposed convolution whose kernel equals its stride, with bias and ReLU."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        _, self.width, self.stride, _ = weight.shape
        self._matrix = weight.permute(0, 2, 3, 1).flatten(1)  # (input, phase x output)
        self._bias = bias.repeat(self.stride**2)

    def reads(self, wanted: Tensor) -> Tensor:
        """The input pixels on which the `wanted` outputs depend.

        Args:
            wanted: Booleans (map, y, x) over the output.

        Returns:
            Booleans (map, y, x) over the input.
        """
        stride = self.stride
        rows = reduce(torch.logical_or, (wanted[:, phase::stride] for phase in range(stride)))
        return reduce(torch.logical_or, (rows[:, :, phase::stride] for phase in range(stride)))

    def __call__(self, maps: Maps) -> Maps:
        inputs, phases = maps.vectors[1:], self.stride**2
        table = new_table(inputs, len(inputs) * phases, self.width)
        outputs = table[1:].view(len(inputs), phases * self.width)
        for step in steps(len(inputs), phases * self.width, table.device):
            torch.mm(inputs[step], self._matrix, out=outputs[step]).add_(self._bias).relu_()
        # Vector n becomes vectors (n - 1) x phases + 1 and on; 0 stays 0.
        phase = torch.arange(1 - phases, 1, dtype=torch.int32, device=table.device)
        ids = maps.ids[:, :, None, :, None] * phases + phase.view(self.stride, 1, self.stride)
        return Maps(table, ids.clamp_(min=0).flatten(3, 4).flatten(1, 2))


def _offsets(padded: Tensor, side: int) -> Tensor:
    """The flat offsets of a square window from its first pixel."""
    along = torch.arange(side, device=padded.device)
    return (along[:, None] * padded.shape[2] + along).flatten()

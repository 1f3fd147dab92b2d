"""Feature maps as a table of distinct vectors: finding them, and layers that go pixel by pixel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._arrays import Ints
from tamp._jit import jit
from tamp.perception.engines.base import Wanted
from tamp.perception.engines.sparse.steps import in_steps

_HUGE_PAGE_BYTES = 2**21
_CACHE_LINE_BYTES = 64


@dataclass(frozen=True)
class Maps:
    """A batch of feature maps. Vector 0 is all zeros, as padding and unwanted pixels are."""

    vectors: Tensor  # (distinct, channel)
    ids: Tensor  # (map, y, x), int32

    @property
    def width(self) -> int:
        return self.vectors.shape[1]

    def dense(self) -> Tensor:
        """Write out every pixel: (map, channel, y, x), stored with the channels last."""
        values = self.vectors.index_select(0, self.ids.flatten())
        return values.view(*self.ids.shape, -1).permute(0, 3, 1, 2)

    def with_ids(self, ids: Tensor) -> "Maps":
        """Other maps (map, y, x) over the same table."""
        return Maps(self.vectors, ids)


def new_table(like: Tensor, count: int, width: int) -> Tensor:
    """Room for `count` vectors after the zero vector."""
    size = (count + 1) * width * like.element_size()
    if like.device.type == "cpu" and size > 2 * _HUGE_PAGE_BYTES:
        # Unlike torch, numpy asks the system for huge pages, which are much quicker to touch first.
        block = torch.from_numpy(np.empty(size + _CACHE_LINE_BYTES, np.uint8))
        aligned = block[-block.data_ptr() % _CACHE_LINE_BYTES :][:size]
        table = aligned.view(like.dtype).view(count + 1, width)
    else:
        table = like.new_empty(count + 1, width)
    table[0].zero_()
    return table


def wanted_pixels(wanted: Wanted, shape: Sequence[int], device: torch.device) -> Tensor:
    """Their ascending flat positions in a batch of shape (map, y, x)."""
    if wanted is None:
        return torch.arange(math.prod(shape), device=device)
    return wanted.expand(*shape).flatten().nonzero()[:, 0]


def spread_ids(numbers: Tensor, pixels: Tensor, shape: Sequence[int]) -> Tensor:
    """Ids (map, y, x) from those of the wanted `pixels`, with 0 at the others."""
    if len(pixels) < math.prod(shape):
        numbers = numbers.new_zeros(math.prod(shape)).scatter_(0, pixels, numbers)
    return numbers.view(*shape)


def _distinct_tuples(ids: Sequence[Tensor], wanted: Wanted) -> tuple[Tensor, Tensor]:
    """One id a pixel for its tuple of these ids, and the distinct tuples: (len(ids), distinct)."""
    stacked = torch.stack(torch.broadcast_tensors(*ids))
    shape, device = stacked.shape[1:], stacked.device
    pixels = wanted_pixels(wanted, shape, device)
    offsets = torch.arange(len(ids), device=device) * math.prod(shape)
    numbers, firsts = group_windows(stacked.flatten(), pixels, offsets)
    return spread_ids(numbers, pixels, shape), stacked.flatten(1).index_select(1, pixels[firsts])


def combine(
    parts: Sequence[Maps], function: Callable[[list[Tensor]], Tensor], width: int, wanted: Wanted
) -> Maps:
    """Apply `function` to the parts' vectors at each pixel. A batch of one map is broadcast.

    It takes one tensor (pixel, channel) a part to one (pixel, width).
    """
    ids, tuples = _distinct_tuples([part.ids for part in parts], wanted)
    table = new_table(parts[0].vectors, tuples.shape[1], width)

    def fill(step: slice) -> None:
        table[1:][step] = function(
            [p.vectors.index_select(0, own[step]) for p, own in zip(parts, tuples, strict=True)]
        )

    in_steps(fill, tuples.shape[1], 2 * len(parts) * width, table.device)
    return Maps(table, ids)


def merge_zeros(maps: Maps) -> Maps:
    """Give id 0 to the vectors in which a ReLU left nothing, so that they count as equal."""
    vectors = maps.vectors
    kept = torch.arange(len(vectors), dtype=torch.int32, device=vectors.device)

    def mark(step: slice) -> None:
        kept[step].mul_(vectors[step].amax(1) != 0)

    in_steps(mark, len(vectors), maps.width, vectors.device)
    return maps.with_ids(kept.index_select(0, maps.ids.flatten()).view_as(maps.ids))


def weigh(maps: Maps, weights: Tensor, wanted: Wanted) -> Maps:
    """Multiply by float32 (level, sensor, y, x) in 0..1, giving one map a level and sensor."""
    sources = (maps.ids * (weights > 0)).flatten(0, 1)
    # A weight's bits serve as its id.
    ids, (source, bits) = _distinct_tuples(
        [sources, weights.flatten(0, 1).view(torch.int32)], wanted
    )
    table = new_table(maps.vectors, len(source), maps.width)
    torch.index_select(maps.vectors, 0, source, out=table[1:])
    table[1:].mul_(bits.view(torch.float32)[:, None])
    return Maps(table, ids)


def group_windows(ids: Tensor, starts: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct windows `ids[start + offsets]` of flat int32 `ids`, from 1.

    Gives each window's number (int32), and for each number the index of its first window.
    Windows are compared whole: no hash decides equality.
    """
    if ids.device.type != "cpu":
        return group_by_sorting(ids, starts, offsets)
    bits = max((len(starts) * 3 // 2).bit_length(), 4)  # of a slot in the hash table
    numbers, firsts = _group_by_hashing(ids.numpy(), starts.numpy(), offsets.numpy(), bits)
    return torch.from_numpy(numbers), torch.from_numpy(firsts)


def windows_at(ids: Tensor, starts: Tensor, offsets: Tensor) -> Tensor:
    """The ids at flat positions: (start, offset). `Tensor.take` would do, but MPS lacks it."""
    places = starts[:, None] + offsets
    return ids.flatten().index_select(0, places.flatten()).view_as(places)


def group_by_sorting(ids: Tensor, starts: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """`group_windows` in torch alone. Sorting suits a GPU, and is ten times slower on a CPU."""
    windows = windows_at(ids, starts, offsets)
    # Sorting by a hash brings equal windows together. A collision could only split a group.
    order = (windows * _multipliers(len(offsets), ids.device)).sum(1).argsort(stable=True)
    windows = windows.index_select(0, order)
    is_first = (windows != windows.roll(1, 0)).any(1)
    is_first[:1].fill_(True)
    numbers = is_first.cumsum(0, dtype=torch.int32)
    return torch.empty_like(numbers).scatter_(0, order, numbers), order[is_first.nonzero()[:, 0]]


@cache
def _multipliers(count: int, device: torch.device) -> Tensor:
    odd = np.random.default_rng(0).integers(-(2**63), 2**63, count) | 1
    return torch.from_numpy(odd).to(device)


@jit
def _group_by_hashing(
    ids: NDArray[np.int32], starts: Ints, offsets: Ints, bits: int
) -> tuple[NDArray[np.int32], Ints]:
    table = np.zeros(1 << bits, np.int32)
    numbers = np.empty(len(starts), np.int32)
    firsts = np.empty(len(starts), np.int64)
    count = 0
    for index in range(len(starts)):
        start, before = starts[index], starts[max(index - 1, 0)]
        differs = np.int32(index == 0)
        for offset in offsets:  # unsigned positions skip the test for negative ones
            differs |= ids[np.uint64(start + offset)] ^ ids[np.uint64(before + offset)]
        if not differs:  # runs of background
            numbers[index] = numbers[index - 1]
            continue
        mixed = np.uint64(0)
        for offset in offsets:
            value = np.uint64(ids[np.uint64(start + offset)])
            mixed = (mixed + value) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(mixed >> np.uint64(64 - bits))
        while table[slot]:
            other, differs = starts[firsts[table[slot] - 1]], np.int32(0)
            for offset in offsets:
                differs |= ids[np.uint64(start + offset)] ^ ids[np.uint64(other + offset)]
            if not differs:
                break
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            firsts[count] = index
            count += 1
            table[slot] = count
        numbers[index] = table[slot]
    return numbers, firsts[:count]

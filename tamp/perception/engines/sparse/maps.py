"""Feature maps as a table of distinct vectors, and the layers that work pixel by pixel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tamp.perception.engines.base import Wanted
from tamp.perception.engines.sparse.grouping import group_windows
from tamp.perception.engines.sparse.steps import in_steps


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

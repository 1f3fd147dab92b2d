"""Finding the distinct windows of ids. Windows are compared whole: no hash decides equality."""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._arrays import Ints
from tamp._jit import jit


def group_windows(ids: Tensor, starts: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct windows `ids[start + offsets]` of flat int32 `ids`, from 1.

    Gives each window's number (int32), and for each number the index of its first window.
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

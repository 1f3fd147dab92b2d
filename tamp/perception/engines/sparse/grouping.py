"""Finding the distinct windows of ids. Windows are compared whole: no hash decides equality."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._jit import jit


def group_windows(ids: Tensor, starts: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct windows `ids[start + offsets]` from 1.

    Args:
        ids: Flat int32, none negative.
        starts: Each window's first position: (window,).
        offsets: The positions within a window, from its start: (tap,).

    Returns:
        Each window's number (int32), and for each number the index of its first window.
    """
    if ids.device.type != "cpu":
        return group_by_sorting(ids, starts, offsets)
    numbers, firsts = _group_by_hashing(ids.numpy(), starts.numpy(), offsets.numpy())
    return torch.from_numpy(numbers), torch.from_numpy(firsts)


def group_by_sorting(ids: Tensor, starts: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """`group_windows` in torch alone. Sorting suits a GPU, and is ten times slower on a CPU.

    Args:
        ids: Flat int32, none negative.
        starts: Each window's first position: (window,).
        offsets: The positions within a window, from its start: (tap,).

    Returns:
        The numbers and first windows, as `group_windows` does.
    """
    radix = int(ids.max()) + 1
    keys, key_limit = torch.zeros_like(starts), 1
    for offset in offsets:
        if key_limit * radix >= 2**63:  # renumber, to make room for another digit
            distinct, keys = keys.unique(return_inverse=True)
            key_limit = len(distinct)
        keys, key_limit = keys * radix + ids[starts + offset], key_limit * radix
    distinct, numbers = keys.unique(return_inverse=True)
    order = torch.arange(len(starts), device=starts.device)
    firsts = torch.full_like(distinct, len(starts)).scatter_reduce_(0, numbers, order, "amin")
    return (numbers + 1).int(), firsts


@jit
def _group_by_hashing(
    ids: NDArray[np.int32], starts: NDArray[np.int64], offsets: NDArray[np.int64]
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    bits = 4
    while 1 << bits <= len(starts) * 3 // 2:
        bits += 1
    table = np.zeros(1 << bits, np.int32)
    numbers = np.empty(len(starts), np.int32)
    firsts = np.empty(len(starts), np.int64)
    count = 0
    for index in range(len(starts)):
        start, before = starts[index], starts[max(index - 1, 0)]
        mixed, differs = np.uint64(0), np.int32(index == 0)
        for offset in offsets:
            value = ids[np.uint64(start + offset)]  # unsigned, to skip the test for negatives
            differs |= value ^ ids[np.uint64(before + offset)]
            mixed = (mixed + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        if not differs:  # runs of background
            numbers[index] = numbers[index - 1]
            continue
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

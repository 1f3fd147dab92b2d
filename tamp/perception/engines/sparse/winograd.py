"""Winograd's F(4x4, 3x3): 36 products for a tile of 16 outputs, where a direct sum takes 144."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

TILE = 4
WINDOW = TILE + 2
# With infinity, the points of interpolation. These round less than the usual 0, ±1, ±2.
_POINTS = (0.0, 0.625, -0.625, 1.5, -1.5)


@cache
def _transforms() -> tuple[Tensor, Tensor, Tensor]:
    """The matrices for a flattened input window, kernel and output tile, in float64."""

    def evaluation(terms: int) -> np.ndarray[tuple[int, ...], np.dtype[np.float64]]:
        return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])

    along_one_axis = np.linalg.inv(evaluation(WINDOW)).T, evaluation(3), evaluation(TILE).T
    window, kernel, tile = (torch.from_numpy(np.kron(each, each)) for each in along_one_axis)
    return window, kernel, tile


class Winograd:
    """A 3x3 convolution of stride 1, without its bias, on tiles."""

    def __init__(self, weight: Tensor) -> None:
        """`weight` is (output channel, input channel, 3, 3)."""
        window, kernel, tile = (each.to(weight.dtype).to(weight.device) for each in _transforms())
        taps = weight.permute(2, 3, 1, 0).reshape(9, -1)
        self._kernels = (kernel @ taps).view(WINDOW**2, weight.shape[1], weight.shape[0])
        self._from_window, self._to_tile = window, tile

    def __call__(self, vectors: Tensor, window_ids: Tensor) -> Tensor:
        """From ids (tile, 36) into `vectors` to outputs (tile x 16, channel)."""
        tiles = len(window_ids)
        windows = vectors.index_select(0, window_ids.flatten()).view(tiles, WINDOW**2, -1)
        # One small product a tile stays in the cache, and takes half the time of one wide one.
        spectra = torch.bmm(self._from_window.expand(tiles, -1, -1), windows)
        products = torch.bmm(spectra.transpose(0, 1), self._kernels).transpose(0, 1)
        return torch.bmm(self._to_tile.expand(tiles, -1, -1), products).flatten(0, 1)

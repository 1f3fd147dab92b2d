"""Winograd's minimal filtering F(4x4, 3x3), which takes 36 products a tile in place of 144.

Lavin and Gray, "Fast algorithms for convolutional neural networks", CVPR 2016.
"""

import numpy as np
import torch
from torch import Tensor

from tamp._arrays import Floats
from tamp.perception.engines.folded import Layer
from tamp.perception.engines.sparse.kernels import pack_transform, pack_weights, sum_tiles

TILE, WINDOW = 4, 6
# With infinity, the points of interpolation. These round less than the usual 0, ±1, ±2.
_POINTS = (0.625, -0.625, 1.5, -1.5, 0.0)


class Winograd:
    """One float32 layer with a 3x3 kernel and a stride of 1, tile by tile, on a CPU."""

    def __init__(self, layer: Layer) -> None:
        both_axes = torch.from_numpy(np.kron(_evaluation(3), _evaluation(3))).to(layer.weight)
        taps = layer.weight.permute(2, 3, 1, 0).flatten(0, 1)
        kernels = (both_axes @ taps.flatten(1)).view(-1, *taps.shape[1:])
        self._weights = pack_weights(kernels, layer.bias)
        from_window = np.linalg.inv(_evaluation(WINDOW)).T.astype(np.float64)
        self._transforms = pack_transform(from_window), pack_transform(_evaluation(TILE).T)

    def __call__(self, vectors: Tensor, window_ids: Tensor, table: Tensor, rows: Tensor) -> None:
        """Read `vectors` at (tile, 36) ids; write `table` at (tile, 16) rows other than 0."""
        tables = vectors.numpy(), window_ids.numpy(), table.numpy(), rows.numpy()
        sum_tiles(*tables, self._weights, *self._transforms)


def _evaluation(terms: int) -> Floats:
    """From a polynomial's coefficients to its values at the points: (point, term)."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])

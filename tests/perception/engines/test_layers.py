import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tamp.perception.engines.folded import Layer
from tamp.perception.engines.sparse import convolution, steps
from tamp.perception.engines.sparse.convolution import Convolution
from tamp.perception.engines.sparse.grouping import group_by_sorting, group_windows
from tamp.perception.engines.sparse.maps import Maps, merge_zeros


@pytest.mark.parametrize("group", [group_windows, group_by_sorting])
@given(
    ids=st.lists(st.sampled_from([0, 0, 0, 1, 2, 2**31 - 1]), min_size=12, max_size=200),
    width=st.integers(1, 12),
)
def test_windows_share_a_number_exactly_when_they_are_equal(group, ids, width):
    windows = [tuple(ids[start : start + width]) for start in range(len(ids) - width + 1)]
    numbers, firsts = group(
        torch.tensor(ids).int(), torch.arange(len(windows)), torch.arange(width)
    )
    assert len(firsts) == len(set(windows))
    assert firsts[numbers - 1].tolist() == [windows.index(window) for window in windows]


@pytest.mark.parametrize("path", ["direct", "dense", "winograd", "winograd and direct"])
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 3), st.integers(5, 14), st.integers(5, 14)),
    geometry=st.sampled_from([(3, 1, 1), (3, 1, 0), (3, 2, 1), (1, 1, 0), (2, 2, 0), (5, 3, 2)]),
    filled=st.sampled_from([0.0, 0.05, 1.0]),
    wanted_share=st.sampled_from([None, 0.0, 0.3]),
)
def test_every_path_equals_torchs_convolution(path, seed, shape, geometry, filled, wanted_share):
    torch.manual_seed(seed)
    kernel, stride, padding = geometry
    vectors = torch.cat([torch.zeros(1, 3), torch.randn(40, 3)])
    inputs = Maps(vectors, (torch.randint(40, shape) * (torch.rand(shape) < filled) + 1).int())
    weight, bias = torch.randn(5, 3, kernel, kernel), torch.randn(5)
    expected = torch.nn.functional.conv2d(inputs.dense(), weight, bias, stride, padding).relu()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "_CPU_STEP_VALUES", 2**13)
        patch.setattr(convolution, "DENSE_SHARE", 0 if path == "dense" else np.inf)
        patch.setattr(convolution, "WINOGRAD_WIDTH", 1)
        patch.setattr(
            convolution, "WINOGRAD_PIXELS", dict.fromkeys((1, 2), 1 if path == "winograd" else 7)
        )
        layer = Convolution(Layer(weight, bias, stride, padding), winograd="wino" in path)
        wanted = None
        if wanted_share is not None:
            wanted = torch.rand(expected[:, 0].shape) < wanted_share
            inputs = inputs.with_ids(inputs.ids * layer.reads(wanted, shape[1:]))
            expected *= wanted[:, None]
        torch.testing.assert_close(layer(inputs, wanted).dense(), expected, atol=1e-4, rtol=0)


def test_a_flat_map_costs_one_vector_for_each_kind_of_border():
    flat = Maps(torch.tensor([[0.0], [1.0]]), torch.ones(12, 50, 50, dtype=torch.int32))
    layer = Convolution(Layer(torch.ones(1, 1, 3, 3), None, stride=1, padding=1), winograd=False)
    assert sorted(layer(flat, None).vectors[1:, 0].tolist()) == [4] * 4 + [6] * 4 + [9]


def test_vectors_of_zeros_become_one_but_nan_is_kept():
    vectors = torch.tensor([[0, 0], [0, 1e-30], [0, 0], [0, torch.nan]])
    merged = merge_zeros(Maps(vectors, torch.tensor([[[3, 2, 1, 0]]], dtype=torch.int32)))
    assert merged.ids.tolist() == [[[3, 0, 1, 0]]]

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tamp.perception.engines.base import Layer
from tamp.perception.engines.sparse import convolution, kernels, steps
from tamp.perception.engines.sparse.convolution import Convolution, Upsampler
from tamp.perception.engines.sparse.grouping import group_by_sorting, group_windows
from tamp.perception.engines.sparse.maps import Maps, merge_zeros

LANES = [None, kernels.LANES, kernels.AVX512_LANES]
NEVER = kernels.TILE**2 + 1  # pixels of a tile
WINOGRAD_PIXELS = {"winograd": 1, "winograd and direct": 7}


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


def relu_like(count, width):
    """A table whose rows have their zeros in different channels, and some in all rows."""
    kept = torch.rand(count, width) < torch.rand(width) - 0.3
    return torch.cat([torch.zeros(1, width), torch.randn(count, width) * kept])


def sum_with(patch, lanes):
    """The compiled sums at any width, or torch's (as on a GPU) if there are no lanes."""
    patch.setattr(convolution, "WIDE_CHANNELS", 1)
    if lanes:
        patch.setattr(kernels, "_lanes", lanes)
    else:
        patch.setattr(convolution, "_compiled", lambda *_: None)


@pytest.mark.parametrize(
    ("path", "lanes"),
    [
        *product(["direct", "winograd", "winograd and direct"], LANES[1:]),
        *product(["direct", "dense"], [None]),
    ],
)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 3), st.integers(5, 14), st.integers(5, 14)),
    geometry=st.sampled_from([(3, 1, 1), (3, 1, 0), (3, 2, 1), (1, 1, 0), (2, 2, 0), (5, 3, 2)]),
    filled=st.sampled_from([0.0, 0.05, 1.0]),
    wanted_share=st.sampled_from([None, 0.0, 0.3]),
    widths=st.sampled_from([(3, 5), (21, 70), (33, 16)]),
)
def test_every_path_equals_torchs_convolution(
    path, lanes, seed, shape, geometry, filled, wanted_share, widths
):
    torch.manual_seed(seed)
    kernel, stride, padding = geometry
    vectors = relu_like(40, widths[0])
    inputs = Maps(vectors, (torch.randint(40, shape) * (torch.rand(shape) < filled) + 1).int())
    weight, bias = torch.randn(*widths[::-1], kernel, kernel), torch.randn(widths[1])
    expected = torch.nn.functional.conv2d(inputs.dense(), weight, bias, stride, padding).relu()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "_CPU_STEP_VALUES", 2**13)
        patch.setattr(convolution, "DENSE_SHARE", 0 if path == "dense" else np.inf)
        patch.setattr(convolution, "WINOGRAD_PIXELS", WINOGRAD_PIXELS.get(path, NEVER))
        sum_with(patch, lanes)
        layer = Convolution(Layer(weight, bias, stride, padding))
        wanted = None
        if wanted_share is not None:
            wanted = torch.rand(expected.shape[2:]) < wanted_share
            inputs = inputs.with_ids(inputs.ids * layer.reads(wanted, shape[1:]))
            expected *= wanted
        torch.testing.assert_close(layer(inputs, wanted).dense(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("stride", [1, 4])
def test_the_upsampler_equals_torchs(monkeypatch, lanes, stride):
    sum_with(monkeypatch, lanes)
    torch.manual_seed(0)
    inputs = Maps(relu_like(100, 21), torch.randint(1, 101, (2, 9, 11)).int())
    weight, bias = torch.randn(21, 19, stride, stride), torch.randn(19)
    expected = torch.conv_transpose2d(inputs.dense(), weight, bias, stride).relu()
    actual = Upsampler(Layer(weight, bias, stride, 0))(inputs).dense()
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("winograd", [False, True])
def test_nan_is_not_taken_for_a_zero(monkeypatch, lanes, winograd):
    sum_with(monkeypatch, lanes)
    monkeypatch.setattr(convolution, "WINOGRAD_PIXELS", 1 if winograd else NEVER)
    vectors = torch.cat([torch.zeros(1, 2), torch.rand(64, 2) * torch.tensor([1, 0])])
    vectors[28, 1] = torch.nan  # pixel (3, 3), in a channel that is otherwise left out
    inputs = Maps(vectors, torch.arange(1, 65).int().view(1, 8, 8))
    layer = Convolution(Layer(torch.ones(2, 2, 3, 3), torch.ones(2), 1, 1))
    assert layer(inputs, None).dense()[..., 2:5, 2:5].isnan().all()


def test_a_flat_map_costs_one_vector_for_each_kind_of_border():
    flat = Maps(torch.tensor([[0.0], [1.0]]), torch.ones(12, 50, 50, dtype=torch.int32))
    layer = Convolution(Layer(torch.ones(1, 1, 3, 3), None, stride=1, padding=1))
    assert sorted(layer(flat, None).vectors[1:, 0].tolist()) == [4] * 4 + [6] * 4 + [9]


def test_vectors_of_zeros_become_one_but_nan_is_kept():
    vectors = torch.tensor([[0, 0], [0, 1e-30], [0, 0], [0, torch.nan]])
    merged = merge_zeros(Maps(vectors, torch.tensor([[[3, 2, 1, 0]]], dtype=torch.int32)))
    assert merged.ids.tolist() == [[[3, 0, 1, 0]]]

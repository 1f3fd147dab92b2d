import itertools
from pathlib import Path

import pytest
import torch

from tamp import InputError
from tamp.perception.models import cobevt
from tamp.perception.models.registry import network_config
from tests.perception.tiny import opencood_config

SLOTS, SIDE, ROWS, COLUMNS, WIDTH, HEAD = 3, 2, 4, 6, 12, 4


@pytest.fixture(scope="module")
def transformer():
    document = opencood_config(method="cobevt", max_cav=SLOTS, range_m=(0, 0, -8, 32, 32, 0))
    network = cobevt.Cobevt(network_config(document, Path("config.yaml"))).fusion_net
    generator = torch.Generator().manual_seed(0)
    for tensor in network.double().requires_grad_(False).parameters():
        tensor.normal_(std=0.5, generator=generator)
    return network


def attention_by_the_formula(weights, state, kind, sensors):
    """One query at a time, with every index written out."""
    query, key, value = (state @ weights["to_qkv.weight"].T).unflatten(-1, (3, -1, HEAD)).unbind(3)
    down, across, result = ROWS // SIDE, COLUMNS // SIDE, torch.zeros_like(state)
    members = list(itertools.product(range(SLOTS), range(SIDE), range(SIDE)))
    for a, b in itertools.product(range(down), range(across)):
        place = {
            (s, i, j): (s, a * SIDE + i, b * SIDE + j)
            if kind == "window"
            else (s, i * down + a, j * across + b)
            for s, i, j in members
        }
        keys = [member for member in members if member[0] < sensors]
        for s, i, j in members:
            logits = [
                (query[place[s, i, j]] * key[place[t, m, n]]).sum(-1) / HEAD**0.5
                + weights["relative_position_bias_table.weight"][
                    ((s - t + SLOTS - 1) * 3 + i - m + 1) * 3 + j - n + 1
                ]
                for t, m, n in keys
            ]
            values = torch.stack([value[place[member]] for member in keys])
            shares = torch.stack(logits).softmax(0)[..., None]
            result[place[s, i, j]] = (shares * values).sum(0).flatten()
    return result @ weights["to_out.0.weight"].T


@pytest.mark.parametrize(("sensors", "step_values"), [(1, 1), (2, 2**20), (3, 1)])
def test_the_transformer_follows_the_formula(transformer, monkeypatch, sensors, step_values):
    monkeypatch.setattr(cobevt, "_CPU_STEP_VALUES", step_values)
    state = torch.randn(SLOTS, ROWS, COLUMNS, WIDTH, generator=torch.Generator().manual_seed(1))
    state = state.double()
    state[sensors:] = 0
    fused = transformer(state[:sensors].permute(0, 3, 1, 2))
    for layer, kind in itertools.product(transformer.layers, ("window", "grid")):
        attention, ffd = layer[f"{kind}_attention"], layer[f"{kind}_ffd"]
        weights = attention.fn.state_dict()
        state = state + attention_by_the_formula(weights, attention.norm(state), kind, sensors)
        hidden = ffd.fn.net[0](ffd.norm(state))
        state = state + ffd.fn.net[3](hidden * (1 + torch.erf(hidden / 2**0.5)) / 2)
    expected = transformer.mlp_head[3](transformer.mlp_head[2](state.mean(0)))
    torch.testing.assert_close(fused[0].permute(1, 2, 0), expected)


def test_more_sensors_than_slots_are_refused(transformer):
    with pytest.raises(InputError, match="4 sensors, but this CoBEVT has 3 slots"):
        transformer(torch.zeros(4, WIDTH, ROWS, COLUMNS))

import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import save_file

from tamp import InputError, TampWarning
from tamp.perception import load_checkpoint
from tamp.perception.models.weight_files import read_weights, write_weights
from tests.perception.tiny import opencood_config, write_checkpoint


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "réseau [1]"))


def edit_weights(folder, change):
    path = folder / "net_epoch1.pth"
    torch.save(change(torch.load(path, weights_only=True)), path)


def test_latest_comes_before_the_highest_epoch(folder):
    for name in ("net_epoch9.pth", "net_epoch10.pth"):
        shutil.copy(folder / "net_epoch1.pth", folder / name)
    (folder / "._net_epoch99.pth").write_text("left by macOS")
    assert load_checkpoint(folder).path.name == "net_epoch10.pth"
    shutil.copy(folder / "net_epoch1.pth", folder / "latest.pth")
    assert load_checkpoint(folder).path.name == "latest.pth"
    assert load_checkpoint(folder / "config.yaml").path.name == "latest.pth"
    assert load_checkpoint(str(folder / "net_epoch9.pth")).path.name == "net_epoch9.pth"


@pytest.mark.parametrize(
    "change",
    [
        lambda weights: {f"module.{name}": tensor for name, tensor in weights.items()},
        lambda weights: {"state_dict": weights, "epoch": 3},
        lambda weights: {name: tensor.double() for name, tensor in weights.items()},
    ],
)
def test_other_ways_to_save_give_the_same_weights(original, folder, change):
    edit_weights(folder, change)
    torch.testing.assert_close(load_checkpoint(folder).weights, load_checkpoint(original).weights)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda w: {k: v for k, v in w.items() if k != "cls_head.bias"}, "missing: cls_head.bias"),
        (lambda w: w | {"dir_head.bias": torch.zeros(2)}, "not in the network: dir_head.bias"),
        (lambda w: w | {"cls_head.bias": torch.zeros(3)}, r"cls_head.bias is \[3\], not \[2\]"),
        (lambda w: w | {"cls_head.bias": torch.full((2,), torch.nan)}, "NaN.* cls_head.bias"),
        (lambda w: w | {"epoch": 3}, "'epoch' is not a named tensor"),
        (lambda w: list(w.values()), "not a state dict"),
    ],
)
def test_weights_that_do_not_fit_are_named(folder, change, said):
    edit_weights(folder, change)
    with pytest.raises(InputError, match=rf"net_epoch1\.pth: .*{said}"):
        load_checkpoint(folder)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickled_object_is_explained_and_never_run(folder, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    edit_weights(folder, lambda weights: weights | {"extra": Trap(folder / "ran")})
    with pytest.raises(InputError, match=r"net_epoch1\.pth: .*weights_only.*state_dict"):
        load_checkpoint(folder)
    assert not (folder / "ran").exists()


def test_a_torch_whose_safe_loader_has_known_holes_is_named(folder, monkeypatch, recwarn):
    monkeypatch.setattr(torch, "__version__", "2.10.0+cu128")
    load_checkpoint(folder)
    assert not recwarn
    monkeypatch.setattr(torch, "__version__", "2.9.1")
    with pytest.warns(TampWarning, match=r"torch 2\.10 or later"):
        load_checkpoint(folder)


@pytest.mark.parametrize("name", ["net_epoch1.pth", "weights.safetensors"])
@pytest.mark.parametrize("kept_bytes", [0, 3, 5000])
def test_a_cut_off_file_is_named(folder, name, kept_bytes):
    write_weights(folder / "weights.safetensors", load_checkpoint(folder).weights)
    (folder / name).write_bytes((folder / name).read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match=f"{name}: cut off"):
        load_checkpoint(folder / name)


@pytest.mark.parametrize(
    ("gone", "said"), [("config.yaml", "config.yaml: not found"), ("net_epoch1.pth", "no latest")]
)
def test_a_missing_file_is_named(folder, gone, said):
    (folder / gone).unlink()
    with pytest.raises(InputError, match=said):
        load_checkpoint(folder)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.args.compression", 4),
        ("model.args.pillar_vfe.with_distance", True),
        ("model.args.pillar_vfe.use_norm", False),
        ("model.args.pillar_vfe.num_filters", [8, 8]),
        ("model.args.where2comm_fusion.communication.round", 2),
        ("model.args.where2comm_fusion.communication.gaussian_smooth.k_size", 4),
        ("model.args.where2comm_fusion.multiscale", True),
        ("model.args.base_bev_backbone.upsample_strides", [1, 2, 2]),
        ("model.args.base_bev_backbone.upsample_strides", [0.5, 1, 2]),
        ("model.args.head_dim", 99),
        ("model.args.lidar_range", [-32, -24, -3, 32, 24, 1]),
        ("model.core_method", "point_pillar_cobevt"),
        ("fusion.args.proj_first", False),
        ("wild_setting.loc_err", True),
        ("wild_setting.async", True),
        ("postprocess.order", "lhw"),
        ("postprocess.anchor_args.feature_stride", 2),
        ("preprocess.args.voxel_size", [1, 1, 2]),
        ("preprocess.args.voxel_size", [1e-9, 1e-9, 8]),
        ("yaml_parser", "print"),
        ("comm_range", 70),
    ],
)
def test_a_config_we_cannot_follow_is_refused_by_name(folder, key, value):
    section = document = opencood_config()
    *parents, name = key.split(".")
    for parent in parents:
        section[parent] = section.get(parent) or {}
        section = section[parent]
    section[name] = value
    (folder / "config.yaml").write_text(yaml.safe_dump(document))
    with pytest.raises(InputError, match=rf"config\.yaml.*{name}"):
        load_checkpoint(folder)


def test_version_1_of_the_weights_format_opens():
    path = Path(__file__).parents[2] / "fixtures" / "formats" / "weights-v1" / "weights.safetensors"
    checkpoint = load_checkpoint(path.parent)
    assert checkpoint.config.cells == (12, 16)
    assert checkpoint.weights["reg_head.bias"][2] == pytest.approx(-2.2)
    assert checkpoint.weights.keys() == read_weights(path).keys()


def test_a_newer_weights_format_is_refused(folder):
    save_file({"a": torch.zeros(1)}, folder / "weights.safetensors", {"tamp-weights": "2"})
    with pytest.raises(InputError, match=r"weights\.safetensors.*version 2"):
        load_checkpoint(folder)


def test_rcoopers_config_gives_its_known_sizes(shared):
    checkpoint = load_checkpoint(shared / "checkpoints" / "full-size")
    assert (checkpoint.config.cells, checkpoint.config.bytes_per_cell) == ((200, 200), 1024)

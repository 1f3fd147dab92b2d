import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import save_file

from tamp import InputError, TampWarning
from tamp.perception import load_checkpoint
from tamp.perception.models.checkpoint import read_weights, write_weights
from tests.perception.tiny import edit_config, opencood_config, write_checkpoint


@pytest.fixture(autouse=True)
def any_torch_is_trusted(monkeypatch, request):
    """An old torch sets off a warning of its own."""
    if "known_holes" not in request.node.name:
        monkeypatch.setattr("tamp.perception.models.checkpoint._SAFE_TORCH", (0, 0))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "réseau [1]"))


def edit_weights(folder, change):
    path = folder / "net_epoch1.pth"
    torch.save(change(torch.load(path, weights_only=True)), path)


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_latest_comes_before_the_highest_epoch(folder):
    for name in ("net_epoch9.pth", "net_epoch10.pth"):
        shutil.copy(folder / "net_epoch1.pth", folder / name)
    (folder / "._net_epoch99.pth").write_text("left by macOS")
    assert load_checkpoint(folder).path.name == "net_epoch10.pth"
    shutil.copy(folder / "net_epoch1.pth", folder / "latest.pth")
    assert load_checkpoint(folder).path.name == "latest.pth"
    assert load_checkpoint(folder / "config.yaml").path.name == "latest.pth"
    assert load_checkpoint(str(folder / "net_epoch9.pth")).path.name == "net_epoch9.pth"


@pytest.mark.parametrize("name", ["net_epoch_bestval_at7.pth", "best.pt"])
def test_the_only_weights_file_is_taken_in_silence(folder, name, recwarn):
    (folder / "net_epoch1.pth").rename(folder / name)
    assert load_checkpoint(folder).path.name == name
    assert not recwarn


def test_a_training_folders_two_formats_are_no_choice(folder, recwarn):
    write_weights(folder / "weights.safetensors", load_checkpoint(folder).weights)
    (folder / "training.json").write_text("{}")
    assert load_checkpoint(folder).path.name == "weights.safetensors"
    assert not recwarn


def test_where_there_is_a_choice_the_file_taken_is_named(folder):
    for name in ("net_epoch_bestval_at7.pth", "net_epoch_bestval_at12.pth", "a.pth", "b.pth"):
        shutil.copy(folder / "net_epoch1.pth", folder / name)
    for name in ("net_epoch1.pth", "net_epoch_bestval_at12.pth", "net_epoch_bestval_at7.pth"):
        with pytest.warns(TampWarning, match=f"took {name}, not b.pth, a.pth"):
            assert load_checkpoint(folder).path.name == name
        (folder / name).unlink()
    with pytest.raises(InputError, match=r"name the weights file to use: a\.pth, b\.pth"):
        load_checkpoint(folder)


@pytest.mark.parametrize(
    "change",
    [
        lambda weights: {f"module.{name}": tensor for name, tensor in weights.items()},
        lambda weights: {f"_orig_mod.{name}": tensor for name, tensor in weights.items()},
        lambda weights: {f"module._orig_mod.{name}": tensor for name, tensor in weights.items()},
        lambda weights: {f"_orig_mod.module.{name}": tensor for name, tensor in weights.items()},
        lambda weights: {
            k.replace("backbone.", "backbone._orig_mod."): v for k, v in weights.items()
        },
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
        (lambda w: w | {"module.cls_head.bias": torch.zeros(2)}, "both with and without module"),
        (lambda w: w | {"naive_compressor.a": torch.zeros(2)}, "not in the network: naive_comp"),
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
        ("model.args.base_bev_backbone.upsample_strides", [1, 2, 2]),
        ("model.args.base_bev_backbone.upsample_strides", [0.5, 1, 2]),
        ("model.args.head_dim", 99),
        ("model.args.lidar_range", [-32, -24, -3, 32, 24, 1]),
        ("model.core_method", "point_pillar_cobevt"),
        ("fusion.args.proj_first", False),
        ("postprocess.order", "lhw"),
        ("postprocess.anchor_args.feature_stride", 2),
        ("preprocess.args.voxel_size", [1, 1, 2]),
        ("preprocess.args.voxel_size", [1e-9, 1e-9, 8]),
        ("yaml_parser", "print"),
        ("comm_range", 70),
        ("input_source", ["camera"]),
        ("train_params.max_cav", 0),
        ("model.args.base_bev_backbone.compression", 1),
        ("model.args.anchor_num", 3),
        ("model.core_method", "os.system"),
        ("model.core_method", ["point_pillar"]),
        ("fusion.core_method", "LateFusionDataset"),
    ],
)
def test_a_config_we_cannot_follow_is_refused_by_name(folder, key, value):
    edit_config(folder, {key: value})
    with pytest.raises(InputError, match=rf"config\.yaml.*{key.split('.')[-1]}.*--opencood"):
        load_checkpoint(folder)


@pytest.mark.parametrize(
    "key", ["model.args.track_feature_size", "model.args.pillar_vfe.note", "postprocess.log_every"]
)
def test_a_forks_own_key_at_any_depth_is_named_and_ignored(original, folder, key):
    edit_config(folder, {key: 5})
    with pytest.warns(TampWarning, match=f"ignored.*'{key}'.*verify --opencood"):
        assert load_checkpoint(folder).config == load_checkpoint(original).config


def test_a_config_with_delay_and_noise_switched_on_loads(original, folder):
    keys = "wild_setting.async", "wild_setting.loc_err", "noise_setting.add_noise"
    edit_config(folder, dict.fromkeys(keys, True))
    assert load_checkpoint(folder).config == load_checkpoint(original).config


def test_v2v4reals_name_for_cobevt_is_cobevt(tmp_path):
    edit_config(
        write_checkpoint(tmp_path, method="cobevt"), {"model.core_method": "point_pillar_fax"}
    )
    assert load_checkpoint(tmp_path).method.name == "cobevt"


def test_bookkeeping_keys_are_named_and_ignored(original, folder):
    edit_config(folder, {"output_folder": "logs", "wild_seting.seed": 1, "noise_setting.args": 1})
    with pytest.warns(TampWarning, match="'output_folder', 'wild_seting' .did you mean 'wild_s"):
        assert load_checkpoint(folder).config == load_checkpoint(original).config


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        (
            "model.core_method",
            "point_pillar_other",
            "model.core_method 'point_pillar_other' is not",
        ),
        ("model.args.fusion_args.n_head", 8, "model.args.fusion_args belongs to MediaBrain-SJTU"),
        ("fusion.core_method", "DAIR", "fusion.core_method 'DAIR' is not implemented"),
        ("postprocess.core_method", "BevPostprocessor", "postprocess.core_method: should be"),
        ("model.args.compression", 8, "model.args.compression: this option is not implemented"),
    ],
)
def test_the_cause_comes_before_the_keys_that_follow_from_it(folder, key, value, said):
    edit_config(folder, {f"model.args.{letter}": 1 for letter in "abcdef"} | {key: value})
    with pytest.raises(InputError, match=rf"config\.yaml[^:]*: {said}"):
        load_checkpoint(folder)


def test_a_compressor_is_left_out_only_where_it_changes_nothing(original, folder):
    edit_weights(folder, lambda w: w | {"naive_compressor.encoder.0.bias": torch.ones(8)})
    edit_config(folder, {"model.args.compression": 32})
    with pytest.warns(TampWarning, match="compression 32 changes no result"):
        found, same = load_checkpoint(folder), load_checkpoint(original)
    torch.testing.assert_close(found.weights, same.weights)
    assert found.opencood_config == same.opencood_config
    edit_config(folder, {"model.args.where2comm_fusion.multi_scale": False})
    with pytest.raises(InputError, match="compression: this option is not implemented"):
        load_checkpoint(folder)


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [
        ("late", "fusion.core_method", None),
        ("late", "model.args.cls_head_dim", 5),
        ("fcooper", "model.args.compression", 2),
        ("fcooper", "model.core_method", "point_pillar_intermediate"),  # which has no shrink
        ("cobevt", "model.args.fax_fusion.mask", False),
        ("cobevt", "model.args.fax_fusion.window_size", 3),
        ("cobevt", "model.args.fax_fusion.dim_head", 5),
        ("cobevt", "model.args.fax_fusion.input_dim", 8),
        ("cobevt", "model.args.max_cav", 4),
    ],
)
def test_the_other_methods_refuse_by_name_too(folder, method, key, value):
    (folder / "config.yaml").write_text(yaml.safe_dump(opencood_config(method=method)))
    edit_config(folder, {key: value})
    name = "shrink_header" if key == "model.core_method" else key
    with pytest.raises(InputError, match=rf"config\.yaml[^:]*: .*{name}"):
        load_checkpoint(folder)


def test_cobevts_table_of_offsets_must_be_the_configs(tmp_path):
    name = "fusion_net.layers.1.grid_attention.fn.relative_position_index"
    edit_weights(write_checkpoint(tmp_path, method="cobevt"), lambda w: w | {name: w[name].T})
    with pytest.raises(InputError, match=f"{name} has other values"):
        load_checkpoint(tmp_path)


def test_version_1_of_the_weights_format_opens():
    path = Path(__file__).parents[2] / "fixtures" / "formats" / "weights-v1" / "weights.safetensors"
    checkpoint = load_checkpoint(path.parent)
    assert checkpoint.config.cells == (12, 16)
    assert checkpoint.weights["reg_head.bias"][2] == pytest.approx(-2.2)
    assert checkpoint.weights.keys() == read_weights(path).keys()


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_a_newer_weights_format_is_refused(folder):
    save_file({"a": torch.zeros(1)}, folder / "weights.safetensors", {"tamp-weights": "2"})
    with pytest.raises(InputError, match=r"weights\.safetensors.*version 2"):
        load_checkpoint(folder)


def test_rcoopers_config_gives_its_known_sizes(shared):
    checkpoint = load_checkpoint(shared / "checkpoints" / "full-size")
    assert (checkpoint.config.cells, checkpoint.config.bytes_per_cell) == ((200, 200), 1024)

"""A user's method, selection rule and codec are what runs, on every engine."""

import json
import linecache
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tamp import InputError
from tamp.data.benchmarks import RCOOPER
from tamp.perception import (
    Codec,
    Detector,
    Level,
    Method,
    SelectionRule,
    Where2comm,
    load_checkpoint,
    method_rules,
    register_codec,
    register_method,
    register_selection,
)
from tamp.perception.codecs.registry import CODECS
from tamp.perception.engines import shortcut
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes, suppress
from tamp.perception.models.checkpoint import build_network
from tamp.perception.models.fcooper import FCooper
from tamp.perception.models.registry import METHODS
from tamp.perception.selection import SELECTIONS
from tests.data.builders import write_dataset
from tests.perception.tiny import clumps, write_checkpoint

EXAMPLES = Path(__file__).parents[2] / "examples"
ENGINES = [{"engine": "dense"}, {"engine": "sparse"}, {"fast": True}, {"codec": "float32"}]


@pytest.fixture(autouse=True)
def registries_are_restored():
    before = [(registry, dict(registry)) for registry in (METHODS, CODECS, SELECTIONS)]
    yield
    for registry, entries in before:
        registry.clear()
        registry.update(entries)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


def detect(checkpoint, level=Level(0.05), **options):  # noqa: B008
    detector = Detector(checkpoint, device="cpu", **options)
    return detector.detect(detector.prepare(clumps(checkpoint.config, 3)), [level])[0]


class Surer(Where2comm):
    name = "surer"

    def fuse(self, features, masks, sensors_per_frame):
        prediction = super().fuse(features, masks, sensors_per_frame)
        return replace(prediction, score_logits=prediction.score_logits + 0.5)


class Gelu(Where2comm):
    name = "gelu"

    def __init__(self, config):
        super().__init__(config)
        for block in self.blocks:
            block[3] = torch.nn.GELU()


class Mean(Where2comm):
    name = "mean"

    def merge(self, vectors):
        return vectors.mean(0)


@pytest.mark.parametrize("method", [Surer, Gelu, Mean])
def test_a_subclass_runs_as_written_on_every_engine(folder, monkeypatch, method):
    monkeypatch.setattr(shortcut, "WORTHWHILE_MACS", 0)
    original = load_checkpoint(folder)
    register_method(method)
    own = load_checkpoint(folder)
    network, frame = build_network(own), Detector(own).prepare(clumps(own.config, 3))
    with torch.no_grad():
        encoding = network.encode(frame)
        masks = network.confidence(encoding.alone.score_logits) > 0.05
        masks[0] = True
        prediction = network.fuse(encoding.features, masks, [3])
    candidates = candidate_boxes(prediction, anchor_boxes(own.config), own.config)
    _, scores = suppress(candidates, None, own.config.nms_iou, RCOOPER)
    assert len(scores) and abs(scores[0] - detect(original).scores[0]) > 1e-3
    for options in ENGINES:
        np.testing.assert_allclose(detect(own, **options).scores, scores, atol=1e-5)
    assert "as it is written" in Detector(own, engine="sparse").engine_reason
    assert method_rules(own).benchmark == method_rules(original).benchmark
    assert method_rules(own).code_sha256 and not method_rules(original).code_sha256


@pytest.mark.filterwarnings("ignore:.*taken to come from")
def test_methods_without_levels_run_their_own_fuse_or_predict(tmp_path):
    class OwnFuse(FCooper):
        def fuse(self, features, masks, sensors_per_frame):
            return self.heads(features.sum(0, keepdim=True))

    class OwnPredict(Method):  # as the manual of 0.1 showed it
        name = "mean"

        def predict(self, stages, pillars):
            shrunk = stages.neck(stages.scales(pillars))
            return stages.heads(stages.fuse_pixels(shrunk, lambda vectors: vectors.sum(0)))

    fcooper = load_checkpoint(write_checkpoint(tmp_path, method="fcooper"))
    best = [
        detect(replace(fcooper, method=kind), Level(0)).scores[0]
        for kind in (OwnFuse, OwnPredict, FCooper)
    ]
    assert best[0] == pytest.approx(best[1]) != best[2]
    with pytest.raises(InputError, match="subclass FeatureFusion"):
        Detector(replace(fcooper, method=OwnPredict), codec="float32")


def test_a_fuse_cannot_read_what_was_not_sent_and_an_idle_predict_is_refused(folder):
    class Peeks(Where2comm):
        def fuse(self, features, masks, sensors_per_frame):
            assert features[0].any() and not features[1:].any()
            return super().fuse(features, masks, sensors_per_frame)

    class Idle(Where2comm):
        def predict(self, stages, pillars):
            raise AssertionError

    assert detect(replace(load_checkpoint(folder), method=Peeks), Level(2)).volume_bytes == 0
    with pytest.raises(InputError, match="defines `predict`"):
        Detector(replace(load_checkpoint(folder), method=Idle))


def test_an_edit_to_a_class_in_a_notebook_changes_its_hash(folder, monkeypatch):
    def hash_of(reduction, cell):
        source = (
            f"class Own(Where2comm):\n    def merge(self, vectors): return vectors.{reduction}(0)"
        )
        monkeypatch.setitem(linecache.cache, cell, (0, None, source.splitlines(True), cell))
        notebook = {"__name__": "notebook", "Where2comm": Where2comm}
        exec(compile(source, cell, "exec"), notebook)
        return method_rules(replace(load_checkpoint(folder), method=notebook["Own"])).code_sha256

    assert hash_of("amax", "<cell 1>") == hash_of("amax", "<cell 2>") != hash_of("amin", "<cell 3>")


def test_bytes_per_unit_is_charged(folder):
    class Cheap(Where2comm):
        @classmethod
        def bytes_per_unit(cls, config, keep_intensity):
            return 10

    own = replace(load_checkpoint(folder), method=Cheap)
    by_threshold, by_volume = detect(own), detect(own, Level(volume_mb=8e-6 * 205))
    assert by_threshold.volume_bytes == 10 * by_threshold.masks[1:].sum() > 0
    assert (by_volume.volume_bytes, by_volume.masks[1:].sum()) == (200, 20)


@pytest.mark.parametrize("options", ENGINES)
def test_a_rule_decides_which_cells_go(folder, options):
    @register_selection
    class TopRow(SelectionRule):
        name = "top-row"

        def priority(self, confidence, first_sender):
            return torch.zeros_like(confidence).index_fill(1, torch.tensor(0), 1)

    masks = detect(load_checkpoint(folder), selection="top-row", **options).masks[1:]
    assert masks[:, 0].all() and not masks[:, 1:].any()


@pytest.mark.parametrize("answer", [lambda c: c[1:], lambda c: -c, lambda c: c / 0, lambda c: None])
def test_a_rules_wrong_answer_is_named(folder, answer):
    register_selection(
        type("Bad", (SelectionRule,), {"name": "bad", "priority": lambda _, c, __: answer(c)})
    )
    with pytest.raises(InputError, match="--selection bad: `priority` must return"):
        detect(load_checkpoint(folder), selection="bad")


def test_the_receiver_fuses_what_a_codec_decodes_and_nothing_else(folder):
    @register_codec
    class Average(Codec):
        name, rows = "average", None

        @classmethod
        def calibrate(cls, samples):
            return {"mean": samples[0].features.mean((0, 1)).numpy()}

        def encode(self, values, weights):
            return b"!"

        def decode(self, data, weights):
            rows = self.rows or int((weights > 0).sum())
            return torch.tensor(self.calibration["mean"]).expand(rows, -1)

    detector = Detector(load_checkpoint(folder), codec="average", device="cpu")
    own, *others = clumps(detector.config, 3)
    frames = [detector.prepare([own, other]) for other in others]
    detector.calibrate(frames)
    first, second = (detector.detect(frame, [Level(0)])[0] for frame in frames)
    assert len(first.scores) and first.volume_bytes < 60
    np.testing.assert_allclose(first.scores, second.scores, atol=1e-5)
    Average.rows = 3
    with pytest.raises(InputError, match=r"--codec average .*shape \(3, 8\)"):
        detector.detect(frames[0], [Level(0)])


@pytest.mark.parametrize(
    ("register", "kind", "said"),
    [
        (register_method, type("Nameless", (Where2comm,), {}), "give it a `name`"),
        (register_method, type("Twin", (Where2comm,), {"name": "late"}), "tamp's own"),
        (register_codec, Surer, "not a subclass of tamp.perception.Codec"),
        (register_codec, type("Half", (Codec,), {"name": "half"}), "must define decode and encode"),
        (register_codec, type("Twin", (CODECS["float32"],), {"name": "boxes"}), "tamp's own"),
    ],
)
def test_a_class_that_cannot_be_registered_says_why(register, kind, said):
    with pytest.raises(InputError, match=said):
        register(kind)


def test_the_three_examples_work_together_from_the_command_line(cli, folder, tmp_path):
    dataset = write_dataset(tmp_path / "data", sequences=1, frames=1)
    copy = tmp_path / "fusion.py"  # a file is loaded once a process, and must register anew here
    copy.write_text((EXAMPLES / "own_fusion.py").read_text())
    rule, codec = EXAMPLES / "own_selection.py:PeaksFirst", EXAMPLES / "own_codec.py:EightBit"
    command = "infer", dataset, "--checkpoint", folder, "--out", tmp_path / "run", "--load", copy
    command += "--selection", rule, "--codec", codec, "--volumes-mb", 0.02
    result = cli(*command)
    assert result.code == 0, result.err
    assert (
        json.loads((tmp_path / "run" / "run.json").read_text())["settings"]["method"]
        == "max-fusion"
    )
    copy.write_text(copy.read_text().replace("amax", "amin"))
    assert "cannot be mixed" in " ".join(cli(*command).err.split())

"""What reaches the model from a table: its tracker, its single volume, the formula asked for."""

import json

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.fitting import FitSettings, PenaltyModel, fit_table, load_model, save_model
from tamp.fitting.fit import fit_scenarios
from tamp.fitting.formulas import FORMULAS
from tamp.fitting.formulas.base import Points
from tamp.fitting.solver import solve
from tests.fitting.tables import DUAL, FORMATS, HILL, SIGMOID, TABLE, TRUTH, rows, write

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
FEW = {"ages_s": (0, 0.1, 0.2, 0.3, 0.5, 1), "log2_bytes": (15, 17, 18, 19, 22)}


def with_protocol(table, **keys):
    protocol = {"format": "tamp-table-protocol", "version": 2, **keys}
    table.with_suffix(".protocol.json").write_text(json.dumps(protocol))
    return table


def test_sigmoid_hill_by_hand():
    """Half way up the sigmoid and one half-life old; fresh at the top; the floor."""
    model = PenaltyModel(name=HILL, parameters=TRUTH[HILL], volume_range_mb=(0.1, 1e6), sensors=2)
    expected = [(0.15 + 0.85) / 2 * (0.2 + 0.8 / 2), 0.85, 0.85 * 0.2]
    assert model.ap([0.25, 0, 1e4], [2**18 * 8e-6, 1e6, 1e6]) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "value"), [("floor", 20), ("high", 0.1), ("half_life", 0)])
def test_a_typed_sigmoid_hill_must_fall_with_age_and_rise_with_volume(name, value):
    with pytest.raises(InputError, match=rf"parameters\.{name}"):
        PenaltyModel(
            name=HILL, parameters=TRUTH[HILL] | {name: value}, volume_range_mb=(1, 2), sensors=2
        )


def test_a_fitted_sigmoid_hill_never_falls_with_volume(tmp_path):
    frame = rows(HILL, "road", **FEW)
    frame["volume_bytes"] = 2**40 / frame.volume_bytes
    points = Points(frame.aoi_s.values, np.log2(frame.volume_bytes.values), frame.ap_50.values)
    found = solve(FORMULAS[HILL], points).parameters
    assert found["high"] >= found["low"]
    assert np.ptp(FORMULAS[HILL].ap(found, np.zeros(()), points.log2_bytes)) < 1e-4


def test_best_keeps_to_the_released_models_and_points_to_a_better_one(tmp_path):
    with pytest.warns(TampWarning, match="poor fit.*sigmoid-hill"):
        fit = fit_table(write(tmp_path, rows(HILL, "road", **FEW)), model="best")["road"]
    assert fit.model.name == SIGMOID
    assert "sigmoid-hill predicts better still" in fit.notes[0]


def test_a_tracked_table_is_known_by_its_protocol_even_once_edited(tmp_path):
    table = write(tmp_path, rows(DUAL, "intersection", **FEW))
    fit = fit_table(with_protocol(table, compensate="kalman"))["intersection"]
    assert load_model(fit.write(tmp_path)).compensated


@pytest.mark.parametrize("parted_from_protocol", [False, True])
def test_codec_and_update_interval_reach_a_model_of_version_2(parted_from_protocol, tmp_path):
    frame = rows(DUAL, "intersection", **FEW)
    if parted_from_protocol:
        table = write(tmp_path, frame.assign(codec="transform", update_interval_s=0.6))
    else:
        keys = {"update_interval_s": 0.6, "scenarios": {"intersection": {"codec": "transform"}}}
        table = with_protocol(write(tmp_path, frame), version=3, **keys)
    path = fit_table(table)["intersection"].write(tmp_path)
    assert (load_model(path).codec, load_model(path).update_interval_s) == ("transform", 0.6)
    assert json.loads(path.read_text())["version"] == 2


def test_a_model_with_neither_stays_readable_by_older_releases(tmp_path):
    save_model(load_model(FORMATS / "penalty-v1.json"), tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    assert document["version"] == 1
    assert not {"codec", "update_interval_s"} & set(document)


def test_a_codec_named_none_is_no_codec(tmp_path):
    table = write(tmp_path, rows(DUAL, "road", log2_bytes=[20]).assign(codec="None"))
    assert fit_table(table)["road"].model.codec is None


def test_counted_and_real_bytes_are_not_fitted_as_one_surface(tmp_path):
    frame = rows(DUAL, "road", **FEW)
    with pytest.raises(InputError, match="mixes the codecs none, transform"):
        fit_table(write(tmp_path, frame, frame.assign(codec="transform")))


@pytest.mark.filterwarnings("error::tamp.TampWarning")
@pytest.mark.parametrize("name", [TABLE, SIGMOID])
def test_a_fit_without_alternatives_is_the_same_model(name, tmp_path):
    table, settings = write(tmp_path, rows(DUAL, "road", log2_bytes=[20])), FitSettings(model=name)
    alone = fit_scenarios(table, settings, alternatives=False)["road"]
    assert (len(alone.candidates), alone.model.name) == (1, name)
    assert alone.model == fit_scenarios(table, settings)["road"].model


def test_a_stored_codec_model_opens():
    model = load_model(FORMATS / "penalty-codec-v2.json")
    assert (model.codec, model.update_interval_s) == ("transform", 0.5)
    assert model.ap(0, 1e9) == pytest.approx(0.7)


def test_a_stored_tracked_model_opens():
    model = load_model(FORMATS / "penalty-tracked-v1.json")
    assert (model.name, model.compensated, model.aoi_range_s) == (HILL, True, (0, 4))
    assert model.ap(1.5, 1e9) == pytest.approx(0.9 * (0.25 + 0.75 / 2))


@pytest.mark.parametrize(
    ("name", "truth"), [(DUAL, DUAL), (SIGMOID, SIGMOID), (HILL, HILL), (TABLE, HILL)]
)
def test_a_table_of_one_volume_gets_its_curve_as_a_model(name, truth, tmp_path):
    frame = rows(truth, "corridor", log2_bytes=[20], noise=0)
    table = write(tmp_path, frame)
    model = load_model(fit_table(table, model=name)["corridor"].write(tmp_path))
    assert (model.name, model.volume_range_mb) == (name, pytest.approx((2**20 * 8e-6,) * 2))
    fitted = model.ap(frame.aoi_s, model.volume_range_mb[0])
    assert fitted == pytest.approx(frame.ap_50.values, abs=1e-5)
    assert np.isfinite(model.decay(model.volume_range_mb)).all()


def test_a_method_that_sends_nothing_has_nothing_to_schedule(tmp_path):
    frame = rows(DUAL, "corridor", log2_bytes=[20]).assign(volume_bytes=0)
    fit = fit_table(write(tmp_path, frame))["corridor"]
    assert fit.model is None
    assert "sends nothing" in fit.warnings[0]

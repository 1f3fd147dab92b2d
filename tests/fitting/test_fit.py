import hashlib
import json
import re

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.fitting import fit_table, load_model
from tamp.fitting.fit import _about_levels
from tamp.fitting.formulas import FORMULAS, Formula
from tamp.fitting.table_file import read_side_files
from tests.fitting.tables import DUAL, FORMATS, HILL, SIGMOID, TABLE, TRUTH, rows, write

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning", "error::RuntimeWarning")


def only_fit(folder, frame, **options):
    (fit,) = fit_table(write(folder, frame), **options).values()
    return fit


def said(fit):
    return "\n".join((*fit.notes, *fit.warnings))


def test_the_command_writes_a_model_and_four_pictures_per_scenario(cli, tmp_path):
    table = write(tmp_path, rows(SIGMOID, "corridor"), rows(DUAL, "intersection"))
    outcome = cli("fit", table, "--out", tmp_path / "out")
    assert (outcome.code, outcome.err) == (0, "")
    for scenario, name, sensors in (("corridor", SIGMOID, 2), ("intersection", DUAL, 4)):
        path = tmp_path / "out" / f"{scenario}.json"
        model = load_model(path)
        assert (model.name, model.sensors, model.aoi_range_s) == (name, sensors, (0, 1))
        assert model.parameters == pytest.approx(TRUTH[name], rel=0.2)
        assert model.volume_range_mb == pytest.approx((2**18 / 1e6, 2**26 / 1e6))
        stored = json.loads(path.read_text())
        assert "compensated" not in stored
        assert stored["fit"]["quality"]["rmse"] == pytest.approx(0.002, rel=0.25)
        assert len(stored["fit"]["alternatives"]) == 2
        assert stored["provenance"]["table_sha256"] == sha256(table)
        pictures = {path.suffixes[0] for path in path.parent.glob(f"{scenario}.*.png")}
        assert pictures == {".surface", ".age", ".volume", ".residuals"}
    assert "understate" in outcome.out


@pytest.mark.parametrize("model", [DUAL, SIGMOID])
def test_another_scenario_gets_its_model_by_cross_validation(model, tmp_path):
    fit = only_fit(tmp_path, rows(model, "roundabout"))
    assert (fit.model.name, fit.choice) == (model, "chosen by cross-validation")
    assert fit.chosen.quality.held_out_rmse == pytest.approx(0.002, rel=0.3)


def test_quality_is_what_its_names_say(tmp_path):
    frame = rows(DUAL, "corridor")
    fit = only_fit(tmp_path, frame)
    errors = fit.model.ap(frame.aoi_s, frame.volume_bytes * 8 / 1e6) - frame.ap_50
    quality = fit.chosen.quality
    assert quality.rmse == pytest.approx(np.sqrt((errors**2).mean()))
    assert quality.largest_error == pytest.approx(errors.abs().max())
    assert quality.r_squared == pytest.approx(1 - (errors**2).mean() / frame.ap_50.var(ddof=0))


def test_a_held_out_level_is_really_unseen(tmp_path):
    """Three parameters pass through any three points, but two points cannot foretell the third."""
    fit = only_fit(tmp_path, rows(DUAL, "a", ages_s=[0], log2_bytes=[15, 17, 23]), model=DUAL)
    assert fit.chosen.quality.rmse < 1e-6
    assert fit.chosen.quality.held_out_rmse > 1e-3
    assert all("no more rows" in found.remark for found in fit.chosen.estimates.values())


def test_a_floor_of_parked_vehicles_is_a_poor_fit_that_the_table_follows(tmp_path):
    frame = rows(SIGMOID, "corridor", noise=0)
    fresh = frame.groupby("threshold").ap_50.transform("max")
    frame["ap_50"] = fresh * (0.3 + 0.7 * np.exp(-7 * frame.aoi_s))
    with pytest.warns(TampWarning, match="poor fit.*--model monotone-table"):
        only_fit(tmp_path, frame)
    fit = only_fit(tmp_path, frame, model="best")
    model = load_model(fit.write(tmp_path))
    assert (model.name, fit.warnings) == (TABLE, ())
    assert model.ap(frame.aoi_s, frame.volume_bytes * 8 / 1e6) == pytest.approx(frame.ap_50.values)
    assert "no standard errors" in said(fit)


def test_a_parameter_with_no_effect_is_named_and_the_others_keep_their_errors(tmp_path):
    frame = rows(DUAL, "intersection")
    frame["ap_50"] = frame.groupby("aoi_s").ap_50.transform("max") - frame.volume_bytes * 1e-9
    fit = only_fit(tmp_path, frame)
    estimates = fit.chosen.estimates
    assert estimates["gamma"].value == 0
    assert estimates["delta"].stderr is None
    assert "at a bound: gamma" in said(fit)
    assert re.search("not to be quoted: .*delta", said(fit))
    assert 0 < estimates["beta"].stderr < 0.1


def test_two_ages_do_not_fix_a_decay_with_a_floor(tmp_path):
    fit = only_fit(tmp_path, rows(DUAL, "intersection", ages_s=[0, 0.5]))
    assert "not to be quoted: alpha, beta, epsilon" in said(fit)
    assert "only two ages" in said(fit)


@pytest.mark.parametrize(
    ("levels", "gap"),
    [
        ({"ages_s": (0, 0.1, 0.5, 0.7, 1)}, "at 0.1 s and 0.25 at 0.5 s"),
        ({"log2_bytes": (15, 16, 21, 22, 23)}, "at 0.524 Mb and 0.84 at 16.8 Mb"),
        ({"ages_s": (0, 0.1, 0.2, 0.3, 0.5, 1)}, None),
    ],
)
def test_a_fall_between_two_levels_is_warned_of(levels, gap):
    frame = rows(HILL, "road", noise=0, **levels).rename(columns={"ap_50": "ap"})
    found = list(_about_levels(frame.assign(volume_mb=frame.volume_bytes * 8e-6)))
    assert [gap in warning for warning in found] == ([True] if gap else [])


def test_a_close_fit_of_an_unresolved_fall_still_warns(tmp_path):
    frame = rows(SIGMOID, "corridor", ages_s=(0, 0.5, 1, 1.5), log2_bytes=(15, 16, 17, 18, 20))
    with pytest.warns(TampWarning, match="does not resolve the fall.*table --aoi"):
        assert only_fit(tmp_path, frame).chosen.quality.r_squared > 0.99


def test_the_same_ap_everywhere_has_no_r_squared(tmp_path):
    fit = only_fit(tmp_path, rows(DUAL, "intersection").assign(ap_50=0.5))
    assert fit.chosen.quality.r_squared is None
    assert load_model(fit.write(tmp_path)).ap(0.3, 1) == pytest.approx(0.5, abs=1e-5)


def test_zero_byte_rows_are_left_out_and_counted(tmp_path):
    frame = rows(SIGMOID, "corridor")
    nothing_sent = frame[:8].assign(volume_bytes=0.0, threshold=1.0, ap_50=0.9)
    fit = only_fit(tmp_path, pd.concat([frame, nothing_sent]))
    assert fit.model.parameters == only_fit(tmp_path, frame).model.parameters
    assert "8 rows left out (from line 74): zero bytes" in said(fit)


@pytest.mark.parametrize("volume_bytes", [0.0, np.nan])
def test_no_volume_gives_the_age_curve_and_no_model(volume_bytes, cli, tmp_path):
    frame = rows(DUAL, "corridor", log2_bytes=[20], noise=0).assign(volume_bytes=volume_bytes)
    outcome = cli("fit", write(tmp_path, frame), "--out", tmp_path / "out", "--json")
    assert outcome.code == 0
    assert "no model is written" in outcome.err
    found = json.loads(outcome.out)["corridor"]
    assert (found["kind"], found["path"]) == ("age-curve", None)
    assert found["estimates"]["beta"]["value"] == pytest.approx(2.5, rel=1e-3)
    assert not list((tmp_path / "out").glob("*.json"))
    assert (tmp_path / "out" / "corridor.age.png").is_file()


def test_one_age_gives_the_volume_curve_and_leaves_an_older_model_alone(cli, tmp_path):
    (tmp_path / "corridor.json").write_text("mine")
    outcome = cli("fit", write(tmp_path, rows(SIGMOID, "corridor", ages_s=[0])), "--out", tmp_path)
    assert "one age" in outcome.err
    assert "not from this table" in outcome.err
    assert (tmp_path / "corridor.json").read_text() == "mine"
    parameters = pd.read_csv(tmp_path / "corridor.parameters.csv", index_col="parameter")
    assert parameters.value["lambda0"] == pytest.approx(17, abs=0.1)


def test_all_zero_ap_points_to_a_mismatch(cli, tmp_path):
    dead = rows(DUAL, "intersection").assign(ap_50=0.0)
    outcome = cli("fit", write(tmp_path, dead), "--out", tmp_path / "out")
    assert outcome.code == 2
    assert "checkpoint" in outcome.err
    assert "coordinate frames" in outcome.err
    fits = fit_table(write(tmp_path, dead, rows(SIGMOID, "corridor")))
    assert fits["corridor"].model is not None
    assert fits["intersection"].write(tmp_path) is None


def test_a_single_point_is_refused(tmp_path):
    with pytest.raises(InputError, match="one age and one volume"):
        only_fit(tmp_path, rows(DUAL, "a")[:1])


def test_scattered_measurements_need_no_grid(tmp_path):
    rng = np.random.default_rng(0)
    frame = rows(DUAL, "a", ages_s=rng.uniform(0, 1, 70), log2_bytes=rng.uniform(15, 23, 70))
    fit = only_fit(tmp_path, frame[::71])
    assert fit.model.parameters["beta"] == pytest.approx(2.5, rel=0.05)


def test_a_scenarios_name_stays_text(cli, tmp_path):
    table = write(tmp_path, rows(DUAL, r"../$\oops$ <b>", log2_bytes=[15, 17, 19, 21, 22, 23]))
    assert cli("fit", table, "--out", tmp_path / "out").code == 0
    assert len(list((tmp_path / "out").iterdir())) == 7
    assert {path.name for path in tmp_path.iterdir()} == {"out", "ap_table.csv"}


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def resampled_table(tmp_path):
    """Two scenarios; only the second has resamples, in which its AP is 5% up or down."""
    first, second = rows(DUAL, "other")[:8], rows(SIGMOID, "corridor")
    table = write(tmp_path, first, second)
    drawn = [
        second.assign(resample=number, row=second.index + len(first), ap_50=second.ap_50 * factor)
        for number, factor in enumerate(np.linspace(0.95, 1.05, 41))
    ]
    parquet = tmp_path / "ap_table.resamples.parquet"
    pd.concat(drawn)[["resample", "row", "volume_bytes", "ap_50"]].to_parquet(parquet)
    protocol = {
        "format": "tamp-table-protocol",
        "version": 1,
        "synthetic": True,
        "csv_sha256": sha256(table),
        "resamples_sha256": sha256(parquet),
        "scenarios": {"corridor": {"sensors": 3, "sequences": 1000}},
    }
    (tmp_path / "ap_table.protocol.json").write_text(json.dumps(protocol))
    return table


def test_intervals_come_from_the_resamples_beside_the_table(resampled_table):
    fit = fit_table(resampled_table, scenario="corridor")["corridor"]
    kappa = fit.chosen.estimates["kappa"]
    assert np.divide(kappa.interval, kappa.value) == pytest.approx([0.95, 1.05], abs=1e-3)
    assert kappa.stderr > 5 * kappa.residual_stderr
    assert (fit.interval_method, fit.model.sensors, fit.model.synthetic) == ("sequences", 3, True)


@pytest.mark.parametrize(
    ("suffix", "added", "message"),
    [
        (".csv", b"\n", "has changed"),
        (".resamples.parquet", b"x", "does not belong"),
        (".resamples.parquet", None, "is missing"),
    ],
)
def test_resamples_of_another_table_are_not_used(resampled_table, suffix, added, message):
    path = resampled_table.with_suffix(suffix)
    if added:
        path.write_bytes(path.read_bytes() + added)
    else:
        path.unlink()
    fit = fit_table(resampled_table, scenario="corridor")["corridor"]
    assert (fit.interval_method, fit.model.synthetic) == ("residuals", True)
    assert message in said(fit)


def test_real_decay_gets_its_age_curve_and_an_account(shared, cli, tmp_path):
    real, table = shared / "v2v4real", tmp_path / "table.csv"
    boxes = ("--detections", real / "detections.csv", "--truth", real / "truth.csv")
    ages = ("--aoi", ",".join(str(step / 10) for step in range(11)))
    assert cli("table", *boxes, *ages, "--scenario", "corridor", "--out", table).code == 0
    fit = fit_table(table)["corridor"]
    with_floor, without = fit.candidates
    assert (fit.kind, fit.model, fit.chosen) == ("age-curve", None, with_floor)
    assert with_floor.quality.rmse < 0.01 < 0.03 < without.quality.rmse
    assert with_floor.estimates["floor"].value == pytest.approx(0.17, abs=0.02)
    assert fit.interval_method == "sequences"
    assert "volume is unknown" in said(fit)


def test_a_stored_table_of_version_1_is_read_with_its_side_files():
    side = read_side_files(FORMATS / "run-v1-table.csv", "ap_50")
    assert side.warning is None
    assert side.protocol["format"] == "tamp-table-protocol"
    assert all(facts.sensors and facts.sequences for facts in side.keys.scenarios.values())
    assert side.resamples["ap_50"].max() > 0


def test_a_new_model_needs_only_its_entry_in_the_registry(tmp_path, monkeypatch):
    hyperbola = Formula(
        name="hyperbola",
        equation="a·x / (1 + b·h)",
        parameters=("a", "b"),
        weights=("a",),
        shapes=("b",),
        terms=lambda shapes, h, x: (x / (1 + shapes[0] * h),),
        trials=lambda h, x: (np.geomspace(0.1, 100, 10),),
    )
    monkeypatch.setitem(FORMULAS, "hyperbola", hyperbola)
    frame = rows(DUAL, "ramp")
    frame["ap_50"] = 0.03 * np.log2(frame.volume_bytes) / (1 + 4 * frame.aoi_s)
    model = load_model(only_fit(tmp_path, frame).write(tmp_path))
    assert model.parameters == pytest.approx({"a": 0.03, "b": 4})
    assert 1 < model.decay(8)[1] < 8


@pytest.mark.parametrize("cases", [2, pytest.param(120, marks=pytest.mark.exhaustive)])
def test_any_odd_table_gives_a_usable_model_or_an_account(cases, tmp_path):
    for seed in range(cases):
        rng = np.random.default_rng(seed)
        ages_s = rng.choice([0, 1e-6, 0.1, 0.3, 0.30001, 2, 500], rng.integers(1, 5))
        log2_bytes = rng.choice([-3, 0, 10, 10.01, 17, 18, 25, 45], rng.integers(1, 5))
        frame = rows(DUAL, "a", ages_s=ages_s, log2_bytes=log2_bytes).drop(columns="threshold")
        frame["ap_50"] = rng.choice([0, 1e-6, 0.2, 0.21, 0.9, 1], len(frame))
        try:
            fit = only_fit(tmp_path, frame.sample(frac=0.9, random_state=seed))
        except InputError as error:
            assert "AP is 0" in str(error) or "one age and one volume" in str(error)
            continue
        assert np.isfinite(fit.chosen.quality.rmse)
        if path := fit.write(tmp_path / str(seed)):
            model = load_model(path)
            ap = model.ap([[0], [1e3]], model.volume_range_mb)
            assert np.isfinite([ap, model.decay(model.volume_range_mb)]).all()
        else:
            assert "no model is written" in said(fit)

import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine

from tamp import InputError, TampWarning
from tamp.report.figures.sweeps import sweep_figure
from tamp.scheduler import (
    RegionGroup,
    Scenario,
    fitting_scale,
    load_sweep,
    paper_scenario,
    policy_names,
    simulate,
    sweep,
)
from tamp.scheduler.experiments import paper_sweep as experiments
from tamp.scheduler.experiments.paper_sweep import Gain, gain_over, judge_claims
from tamp.scheduler.experiments.sweep_files import EXPERIMENTS
from tests.scheduler.systems import CORRIDOR, FIXTURES, INTERSECTION, write_model, write_table

STORED = FIXTURES.parent / "formats" / "sweep-v1"


@pytest.fixture
def few_points(monkeypatch):
    grids = {"TOP_RATES_MBPS": (20,), "BUDGETS_MB": (0.75, 2.0), "EXTRACTIONS_MS": (10,)}
    grids |= {"CAPACITIES": (5, 8), "FIXED_VOLUMES_MB": (4, 8, 500), "V_VALUES": (1e-6, 1e-3)}
    for name, values in grids.items():
        monkeypatch.setattr(experiments, name, values)


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_command_writes_nine_experiments_that_simulate_repeats(
    cli, few_points, monkeypatch, tmp_path
):
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)  # half of the time
    sizes = ("--seeds", 2, "--slots", 200, "--volumes", 5, "--jobs", 1)
    outcome = cli("sweep", "--models", FIXTURES, "--out", tmp_path, *sizes)
    assert outcome.code == 0, outcome.err
    assert "Bounding: 6/6" in outcome.err
    assert "warning: policies that miss a budget at some settings: " in outcome.err
    assert "| Lead at a top rate of 20 Mbps | rate-homogeneous | over 15% |" in outcome.out
    for name in EXPERIMENTS:
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert set(pd.read_csv(tmp_path / "fixed-volume.csv")["x"]) == {4, 8}

    rows = pd.read_csv(tmp_path / "budget-heterogeneous.csv").query("x == 0.75")
    assert rows["volume"].value_counts().to_dict() == {"preset": 8, "adaptive": 4, "best": 4}
    scenario = paper_scenario([CORRIDOR, INTERSECTION]).replace(
        slots=200, volumes=5, budget_mb=0.75
    )
    again = simulate(scenario, "gea", volume_mb=14, seeds=2)
    (row,) = rows.query("policy == 'gea' and volume == 'preset' and volume_mb == 14").itertuples()
    assert (row.mean_ap, row.mean_ap_ci95) == pytest.approx((again.mean_ap, again.mean_ap_ci95))

    stored = load_sweep(tmp_path)
    assert (stored.protocol["version"], *stored.protocol["experiments"]) == (1, *EXPERIMENTS)
    best = rows.groupby(["volume", "policy"])["mean_ap"].max()
    assert (best["best"] >= best["preset"]).all()
    claim = stored.claims.query("policy == 'tamp' and experiment == 'budget-heterogeneous'").iloc[0]
    lead = best["adaptive", "tamp"] / best["preset"].max() - 1
    assert claim["measured_percent"] == pytest.approx(100 * lead)
    last = stored.v_history.groupby("v")["mean_ap"].last()
    whole = stored.results.query("experiment == 'v' and policy == 'tamp'")["mean_ap"]
    assert last.tolist() == pytest.approx(whole.tolist())


def test_one_small_synthetic_table_is_scaled_and_said_to_be(few_points, tmp_path):
    rows = [[0.4, 0.7, 0.8], [0.3, 0.5, 0.55], [0.2, 0.25, 0.25]]
    model = write_table(tmp_path / "a $lane$.json", [0, 0.2, 0.5], [0.01, 0.1, 1.12], rows)
    model.write_text(json.dumps(json.loads(model.read_text()) | {"synthetic": True}))
    (tmp_path / "ap_table.protocol.json").write_text('{"format": "tamp-table-protocol"}')
    with pytest.warns(TampWarning) as caught:
        result = sweep(tmp_path, jobs=1, seeds=1, slots=100, volumes=4)
    assert "multiplied by 0.01" in str(caught[0].message)
    assert "heterogeneous experiments are left out" in str(caught[1].message)
    assert set(result.results.query("volume == 'preset'")["volume_mb"]) == {0.04, 0.08, 0.14}
    mixed = result.claims[result.claims["experiment"].str.endswith("heterogeneous")]
    assert set(mixed["holds"]) == {"not measured"}
    assert result.claims_markdown().startswith("The models were fitted on synthetic data")
    assert "Judged with the paper's assumed compensation." in result.claims_markdown()
    title = sweep_figure(result, "capacity").get_suptitle()
    assert title == r"a \$lane\$; one seed; volumes and rates × 0.01; synthetic data"


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_tracked_models_with_one_volume_are_swept_and_said_to_be(few_points, tmp_path):
    for name, volume_mb in (("corridor", 0.02), ("intersection", 0.05)):
        keys = {"volume_range_mb": [volume_mb] * 2, "compensated": True}
        write_model(tmp_path / f"{name}.json", parameters={"lambda0": 9.0}, **keys)
    sweep(tmp_path, jobs=1, seeds=1, slots=100, volumes=2).write(tmp_path / "out")
    result = load_sweep(tmp_path / "out")
    assert result.claims_markdown().startswith("Judged with compensation measured with a tracker.")
    assert set(result.claims["compensation"]) == {"tracked"}
    assert "with a tracker" in sweep_figure(result, "capacity").get_suptitle()
    assert len(result.results.query("experiment == 'capacity' and volume == 'best'")) == 2 * 4


def test_all_nine_experiments_cover_the_papers_ranges():
    bases = {"homogeneous": [CORRIDOR], "heterogeneous": [CORRIDOR, INTERSECTION]}
    scenarios = {mix: paper_scenario(files) for mix, files in bases.items()}
    found = experiments._experiments(scenarios, 1.0)
    assert tuple(found) == EXPERIMENTS

    def ends(experiment, read):
        base, key, values = found[experiment]
        first, *_, last = values.items()
        return tuple(read(experiments._point(base, key, *end, 1).scenario) for end in (first, last))

    assert ends("rate-homogeneous", lambda road: road.rate_mbps) == ((1, 5), (1, 60))
    assert ends("budget-heterogeneous", lambda road: road.budget_mb) == (0.25, 2)
    assert ends("extraction-homogeneous", lambda road: sum(road.extraction_ms)) == (10, 50)
    assert ends("capacity", lambda road: (road.capacity, len(road.regions))) == ((1, 2), (10, 2))


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_a_codecs_models_keep_the_papers_times_on_the_air(few_points, monkeypatch, tmp_path):
    """The same model in real bits, a 32nd as many, gives the same AP at the same rates."""
    for name in ("TOP_RATES_MBPS", "BUDGETS_MB", "EXTRACTIONS_MS", "CAPACITIES"):
        monkeypatch.setattr(experiments, name, getattr(experiments, name)[:1])
    model = json.loads(CORRIDOR.read_text())
    keys = {"volume_range_mb": [mb / 32 for mb in model["volume_range_mb"]], "codec": "transform"}
    midpoint = {"lambda0": model["parameters"]["lambda0"] - 5}
    coded = write_model(tmp_path / "corridor.json", parameters=midpoint, version=2, **keys)
    assert fitting_scale([coded]) == 1
    rows = sweep(tmp_path, jobs=1, seeds=1, slots=100, volumes=3, scan_rate_hz=10).results
    rows = rows.query("experiment == 'budget-homogeneous' and volume != 'best'")
    assert set(rows["x"]) == {0.75 / 32} and set(rows["volume_mb"].dropna()) == {8 / 32, 14 / 32}
    paper = paper_scenario([CORRIDOR]).replace(slots=100, volumes=3, budget_mb=0.75)
    again = simulate(paper, "tamp", seeds=1, scan_rate_hz=10)
    assert rows.set_index("policy").loc["tamp", "mean_ap"] == pytest.approx(again.mean_ap)


def test_each_mix_is_swept_in_its_own_models_volumes(tmp_path):
    coded = write_model(
        tmp_path / "c.json", volume_range_mb=[0.1, 20], codec="transform", version=2
    )
    bases = {"homogeneous": [coded], "heterogeneous": [coded, INTERSECTION]}
    found = experiments._experiments({mix: paper_scenario(own) for mix, own in bases.items()}, 1.0)
    assert [found[f"budget-{mix}"][2][2.0] for mix in bases] == [2 / 32, 2]
    assert found["v"][0].budget_mb == 0.25 / 32


def made_up(policy, *ap_by_seed, **columns):
    keys = {"mean_ap": np.mean(ap_by_seed), "mean_volume_mb_per_slot": 1.0, "volume": "adaptive"}
    return pd.DataFrame([{"policy": policy, "ap_by_seed": ap_by_seed} | keys | columns])


def test_a_gain_is_paired_by_seed():
    gain = gain_over(made_up("a", 0.22, 0.55, 0.33), made_up("b", 0.2, 0.5, 0.3))
    assert gain == pytest.approx((10, 0), abs=1e-9)
    assert math.isnan(gain_over(made_up("a", 0.1, 0.1), made_up("b", 0, 0)).percent)


def test_a_claim_holds_only_where_the_measurement_reaches_it():
    rows = [
        made_up(policy, ap, ap, volume=volume, experiment=experiment, paper_x=paper_x)
        for experiment, paper_x in (("rate-homogeneous", 20), ("v", 1e-6), ("v", 1e-3))
        for volume, policy, ap in (
            ("adaptive", "tamp", 0.55),
            ("adaptive", "tamp-monotone", 0.6),
            ("preset", "gea", 0.5),
            ("preset", "age-prio", 0.1),
            ("best", "gea", 0.6),
        )
    ]
    claims = judge_claims(pd.concat(rows, ignore_index=True))
    claims = claims.query("experiment == 'rate-homogeneous'")
    assert claims["measured_percent"].tolist() == pytest.approx([10, 20])
    assert claims["at_best_volume_percent"].tolist() == pytest.approx([-100 / 12, 0])
    assert claims["holds"].tolist() == ["no", "yes"]


def test_a_wide_interval_confirms_nothing():
    assert [Gain(9, half).within(15) for half in (1, 14)] == ["no", "unclear"]
    assert [Gain(0.5, half).within(-1, 1) for half in (0.1, 3)] == ["yes", "unclear"]


def test_the_claim_on_v_needs_every_step_and_not_only_the_ends():
    rows = [
        made_up(policy, ap, ap, experiment="v", paper_x=v)
        for v, ap in ((1e-7, 0.6), (1e-5, 0.4), (1e-3, 0.5))
        for policy in ("tamp", "tamp-monotone")
    ]
    claim = judge_claims(pd.concat(rows, ignore_index=True)).query("experiment == 'v'").iloc[0]
    assert (claim["measured_percent"], claim["holds"]) == (pytest.approx(-20), "no")


def test_version_1_opens_and_draws_with_bound_and_intervals():
    stored = load_sweep(STORED)
    left, right = sweep_figure(stored, "capacity").axes
    assert (len(left.containers), len(right.containers)) == (12, 8)
    assert all(bars.has_yerr for bars in left.containers)
    ceilings = stored.results.groupby("x")["upper_bound_ap"].max()
    assert right.lines[0].get_ydata().tolist() == ceilings.tolist()


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_the_experiment_on_coherence_is_asked_for_and_has_no_bound(
    few_points, monkeypatch, tmp_path
):
    for name in ("TOP_RATES_MBPS", "BUDGETS_MB", "EXTRACTIONS_MS", "CAPACITIES"):
        monkeypatch.setattr(experiments, name, getattr(experiments, name)[:1])
    monkeypatch.setattr(experiments, "COHERENCES_S", (0.3,))
    shutil.copy(CORRIDOR, tmp_path)
    sweep(tmp_path, jobs=1, seeds=1, slots=100, volumes=3, coherence=True).write(tmp_path / "out")
    stored = load_sweep(tmp_path / "out")
    rows = stored.results.query("experiment == 'coherence'").set_index("policy")
    assert stored.protocol["version"] == 2
    assert tuple(rows.index) == policy_names()
    assert rows[["upper_bound_ap", "share_of_bound"]].isna().all(axis=None)
    group = RegionGroup(model=CORRIDOR, count=20, channel={"name": "markov", "coherence_s": 0.3})
    again = simulate(Scenario(regions=[group], slots=100, volumes=3), seeds=1)
    assert rows.loc["tamp", "mean_ap"] == pytest.approx(again.mean_ap)


def test_version_2_opens_and_draws_no_bound():
    figure = sweep_figure(load_sweep(STORED.with_name("sweep-v2")), "coherence")
    assert {text.get_text() for text in figure.legends[0].texts} == set(policy_names())


def test_a_newer_sweep_is_refused(tmp_path):
    path = shutil.copytree(STORED, tmp_path / "sweep") / "sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="tamp-sweep version 3 is newer"):
        load_sweep(path.parent)


def test_a_folder_without_usable_models_is_named(cli, tmp_path):
    def error(models):
        outcome = cli("sweep", "--models", models, "--out", tmp_path / "out")
        assert outcome.code == 2
        return outcome.err

    assert "gone: not a folder" in error(tmp_path / "gone")
    assert "holds no model file" in error(tmp_path)
    assert not (tmp_path / "out").exists()
    write_model(tmp_path / "corridor.json", volume_range_mb=[1, 2])
    write_model(tmp_path / "intersection.json", volume_range_mb=[3, 4])
    assert "ranges share none" in error(tmp_path)

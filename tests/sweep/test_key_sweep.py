"""`tamp sweep SCENARIO --vary`, from the command to its files."""

import json
import shutil
import subprocess
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tamp import InputError, TampWarning
from tamp.pipeline import replay
from tamp.pipeline.sweeping import sweep_key
from tamp.report.figures.sweeps import key_figure
from tamp.report.latex import escaped, sweep_latex
from tamp.scheduler import load_scenario, simulate
from tamp.scheduler.experiments import measuring
from tamp.scheduler.experiments.key_sweep import KeySweep
from tests.replay.inputs import DRIVING, PARKED, write_boxes, write_scenario
from tests.scheduler.systems import CORRIDOR, FIXTURES, write_model, write_trace

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

MINE = """
from pathlib import Path
from tamp.scheduler import ArrayPolicy, Channel, register_channel

class Gain(ArrayPolicy):
    def __init__(self, scenario, weight=1.0):
        super().__init__(scenario)
        self.weight = weight

    def bids(self, regions, states, slot):
        if slot > 60 and self.scenario.capacity == 3 and Path("broken").exists():
            raise KeyError("late")
        return states.aoi_slots * states.rate_mbps**self.weight + self.rng.random(4), 4.0

class Weighed(Gain):
    def __init__(self, scenario):
        super().__init__(scenario, float(Path("weight.txt").read_text()))

@register_channel
class Wave(Channel):
    name: str = "wave"

    def rate_mbps(self, region, slot, draw):
        return 1 + slot % 7 + draw
"""
ROAD = 'slots = 120\ncapacity = 2\nvolumes = 3\n[[regions]]\nmodel = "corridor.json"\ncount = 4\n'
QUICK = {"seeds": 3, "jobs": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CORRIDOR, tmp_path)
    Path("mine.py").write_text(MINE)
    Path("road.toml").write_text(ROAD)
    Path("link.toml").write_text(ROAD + 'rate_trace = "link.csv"\n')  # quick, as it has no bound
    write_trace(Path("link.csv"), [4, 9, 1, 6])


@pytest.fixture
def ran(monkeypatch):
    """The values at which a policy was run, with no figure drawn."""
    places, run = [], measuring._play
    monkeypatch.setattr(measuring, "_play", lambda at, *more: places.append(at.x) or run(at, *more))
    monkeypatch.setattr("tamp.report.figures.sweeps.key_figure", lambda _: None)
    monkeypatch.setattr("tamp.report.figures.style.save", lambda *_, **__: None)
    return places


def test_the_command_writes_what_simulate_repeats_with_paired_leads(cli):
    policies = ("--policy", "gea,mine.py:Gain:weight=2", "--against", "tamp")
    sizes = ("--seeds", 3, "--jobs", 1, "--slots", 100)
    outcome = cli("sweep", "road.toml", "--vary", "capacity=2,1", *policies, *sizes, "--out", "o")
    assert outcome.code == 0, outcome.err
    assert outcome.out.startswith("Assumes: scans at any moment; 32-fold")
    table = pd.read_csv("o/capacity.csv")
    released = pd.read_csv(FIXTURES.parent / "formats" / "sweep-v1" / "capacity.csv").columns
    assert [*table] == [*released, "lead", "lead_ci95", "against"]
    assert [*table["policy"]] == 2 * ["gea", "Gain:weight=2", "tamp"]
    assert (table["mean_ap"] < table["upper_bound_ap"]).all()
    one_place = load_scenario("road.toml").replace(capacity=1, slots=100)
    gea, own, tamp = (
        simulate(one_place, p, seeds=3) for p in ("gea", "mine.py:Gain:weight=2", "tamp")
    )
    assert [*table["mean_ap"][3:]] == pytest.approx([gea.mean_ap, own.mean_ap, tamp.mean_ap])
    low, high = stats.ttest_rel(own.ap_by_seed, tamp.ap_by_seed).confidence_interval()
    assert [*table.loc[4, ["lead", "lead_ci95"]]] == pytest.approx(
        [(low + high) / 2, (high - low) / 2]
    )
    assert f"{own.mean_ap:.4f} ±" in outcome.out
    assert f"{own.mean_ap:.3f}" in Path("o/capacity.tex").read_text()
    assert Path("o/capacity.pdf").read_bytes().startswith(b"%PDF")
    assert Path("o/capacity.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(Path("o/capacity.json").read_text())["results"][5]["lead"] == 0


def test_the_target_is_where_a_simulation_reaches_it(cli, ran):
    def target(scenario, vary, ap):
        options = ("--policy", "gea", "--volume-mb", 4, "--seeds", 3, "--jobs", 1, "--json")
        outcome = cli("sweep", scenario, "--vary", vary, "--target-ap", ap, *options, "--out", "o")
        return json.loads(outcome.out)["targets"][0]

    def ap(**keys):
        road = load_scenario("link.toml")
        varied = road.replace(regions=[road.regions[0].replace(**keys)])
        return simulate(varied, "gea", volume_mb=4, seeds=3).mean_ap

    rate = target("link.toml", "trace_mean_mbps=0.5,8", 0.45)
    assert rate["side"] == "at least" and 0.5 < rate["low"] < rate["value"] < rate["high"] < 8
    assert ap(trace_mean_mbps=rate["value"]) == pytest.approx(0.45, abs=0.003)
    served = target("link.toml", "regions=2,40", 0.4)
    assert served["side"] == "at most"
    assert ap(count=served["value"]) >= 0.4 > ap(count=served["value"] + 1)
    assert target("link.toml", "regions=2,40", 0.99)["status"] == "out of reach"


def test_recordings_are_replayed_as_replay_does(tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING])
    system = write_scenario(tmp_path, count=4, slots=300, task_ms=[20, 20], more="volumes = 2")
    policies, options = ["gea", "mine.py:Gain"], {"compensate": "kalman", "seeds": 3, **boxes}
    found = sweep_key(system, "weight", [0, 2], policies, jobs=1, **options)
    gea, own = (replay(system, policy=name, **options) for name in ("gea", "mine.py:Gain:weight=2"))
    row = found.results.iloc[-1]
    assert (row["streaming_ap"], row["mean_ap"]) == (own.streaming_ap, own.simulated.mean_ap)
    assert row["lead"] == pytest.approx(own.streaming_ap - gea.streaming_ap)
    assert found.protocol["assumptions"] == own.assumptions
    (axes,) = key_figure(found).axes
    assert axes.get_ylabel() == "Replayed AP@0.5 (synthetic)"
    assert axes.containers[1][0].get_ydata()[-1] == own.streaming_ap


def test_finished_points_are_kept_and_not_run_again(ran):
    def run():
        ran.clear()
        return sweep_key("link.toml", "capacity", [1, 2, 3], ["mine.py:Gain"], out="o", **QUICK)

    Path("broken").touch()
    with pytest.raises(
        InputError, match=r"Gain at capacity = 3: .*mine.py: line 12: raised KeyError"
    ):
        run()
    assert [*pd.read_csv("o/capacity.partial.csv")["x"]] == [1, 2]
    Path("broken").unlink()
    resumed = run().results
    assert set(ran) == {3} and not Path("o/capacity.partial.csv").exists()
    for saved in Path("o/points").iterdir():
        saved.write_text(saved.read_text()[:50])
    pd.testing.assert_frame_equal(run().results, resumed, check_exact=True)
    assert len(set(ran)) == 3


def test_no_point_is_taken_from_other_inputs(ran):
    options = {"seeds": 1, "jobs": 1, "scored_slots": 10, **write_boxes(Path(), [PARKED, DRIVING])}
    changes = {
        "what the policy reads": lambda: Path("weight.txt").write_text("-3"),
        "code": lambda: Path("mine.py").write_text(MINE.replace("slot > 60", "slot > 70")),
        "model": lambda: write_model(Path("corridor.json"), parameters={"nu": 1.234}),
        "trace": lambda: write_trace(Path("link.csv"), [4, 9, 6, 1]),
        "keys": lambda: Path("link.toml").write_text("v = 1\n" + Path("link.toml").read_text()),
        "boxes": lambda: write_boxes(Path(), [DRIVING, DRIVING]),
        "seeds": lambda: options.update(first_seed=1),
        "scoring": lambda: options.update(iou=0.7),
    }

    def runs_again():
        ran.clear()
        sweep_key("link.toml", "capacity", [1], ["mine.py:Weighed"], out="o", **options)
        return bool(ran)

    Path("weight.txt").write_text("1")
    assert runs_again() and not runs_again()
    for name, change in changes.items():
        change()
        assert runs_again(), name
    assert not runs_again()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--vary capacity=1,2,0", "capacity = 0"),
        ("--vary capacity=", "give values"),
        ("--vary capacity", "--vary KEY=A,B"),
        ("--vary weight=1,heavy --policy mine.py:Gain", "Gain at weight = heavy: "),
        ("--vary weight=1 --policy mine.py:Gain:weight=2", "fixes weight"),
        ("--vary volume_mb=4,4000 --policy gea", "4000 Mb is outside"),
        ("--vary capacity=1 --against tampp", "did you mean 'tamp'"),
        ("--vary capacity=1 --policy scene-planner", "tamp replay"),
        ("--vary compensation=true,false --target-ap 0.5", "all of them numbers"),
        ("--vary capacity=1,2 --target-ap 60", "at most 1"),
        ("--vary capacity=1 --compensate kalman", "is for a replay"),
        ("--vary capacity=1 --scale 2", "scale: is for a sweep with --models"),
        ("--models .", "scenario: is for a sweep without --models"),
    ],
)
def test_a_fault_is_named_before_any_point_is_run(cli, ran, words, cause):
    outcome = cli("sweep", "road.toml", *words.split(), "--jobs", 1, "--out", "o")
    assert (outcome.code, ran) == (2, [])
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("vary", "values"),
    [
        ("scan_rate_hz=none, 10", ["None", 10]),
        ("extraction_ms=[2,8],[9,0]", ["[2, 8]", "[9, 0]"]),
        ("compensation=true,false,true", [True, False]),
    ],
)
def test_values_need_not_be_numbers(cli, ran, vary, values):
    options = ("--seeds", 1, "--jobs", 1, "--json", "--out", "o")
    rows = json.loads(cli("sweep", "link.toml", "--vary", vary, *options).out)["results"]
    assert [row["x"] for row in rows] == values and rows[0]["mean_ap"] != rows[1]["mean_ap"]


def test_a_typed_size_replaces_the_scenarios_even_at_its_default(cli, ran):
    def scenario(*flags):
        options = ("--vary", "v=1", "--seeds", 1, "--jobs", 1, "--json", "--out", "o", *flags)
        keys = json.loads(cli("sweep", "link.toml", *options).out)["scenario"]
        return keys["slots"], keys["volumes"]

    assert (scenario(), scenario("--volumes", 32)) == ((120, 3), (120, 32))


def test_each_kind_of_warning_is_given_once():
    with pytest.warns(TampWarning) as said:
        sweep_key("link.toml", "budget_mb", [0.01, 0.02], ["mine.py:Gain", "tamp"], **QUICK)
    (budget,) = [str(w.message) for w in said if "misses the budget" in str(w.message)]
    assert budget.startswith("at budget_mb = 0.01, Gain misses") and "3 of the other" in budget


def waves(**options):
    """A sweep that needs the user's file for its channel and for a policy."""
    policies = ["mine.py:Gain", "gea:volume_mb=4"]
    return sweep_key("road.toml", "channel", ["wave"], policies, seeds=3, **options).results


def test_other_processes_load_the_users_file_and_give_the_same_table():
    pd.testing.assert_frame_equal(waves(jobs=2), waves(jobs=1), check_exact=True)


def test_a_local_dask_cluster_serves_as_the_back_end():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            remote = waves()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    pd.testing.assert_frame_equal(remote, waves(jobs=1), check_exact=True)


AWKWARD = ["my_policy:w=50%", "[a] & {b} #1", "*$x^2$ ~ \\input", "<é|λ> 路口", "--"]


def made_up(names, values, key="a_b"):
    rows = pd.DataFrame([{"x": x, "policy": name} for x in values for name in names])
    rows["mean_ap"] = np.linspace(0.2, 0.6, len(rows))
    rows = rows.assign(mean_ap_ci95=0.01, lead=-0.1, lead_ci95=0.002, against=names[0])
    protocol = {
        "seeds": 5,
        "assumptions": "Assumes: 5% [a_b]",
        "synthetic": True,
        "target_ap": None,
    }
    return KeySweep(key=key, results=rows.assign(upper_bound_ap=0.7), targets=(), protocol=protocol)


def test_the_figure_is_one_column_wide_with_an_axis_that_suits_the_values():
    def axes(values):
        figure = key_figure(made_up(AWKWARD[:3], values))
        figure.draw_without_rendering()
        legend = figure.legends[0].get_window_extent()
        assert figure.get_figwidth() == 3.5 and 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
        return figure.axes[0]

    assert [axes(values).get_xscale() for values in ([8, 1, 2, 4], [1, 5, 9])] == ["log", "linear"]
    words = axes(["boxes", "$features$"])
    assert [label.get_text() for label in words.get_xticklabels()] == ["boxes", r"\$features\$"]
    assert words.get_ylabel().endswith("(synthetic)")
    assert escaped(AWKWARD[0] + AWKWARD[3]) == (
        r"my\_policy:w=50\%\textless{}\'{e}\textbar{}$\lambda$\textgreater{} (U+8DEF)(U+53E3)"
    )


@pytest.mark.exhaustive
def test_the_tables_compile_and_fit_a_two_column_page(absent):
    if not shutil.which("pdflatex"):
        absent("no pdflatex")
    built_in = ["planner", "tamp", "tamp-monotone", "tamp-definition", "age-prio", "gea", "mine"]
    sweeps = [
        made_up(AWKWARD, [1, 2]),
        made_up(AWKWARD, [*range(9)]),
        made_up(AWKWARD[:1], AWKWARD, key="regions[0].model"),
        made_up(built_in[:3], [1, 2, 4, 8], key="capacity"),
        made_up(built_in, [*range(10)], key="rate_mbps"),
    ]
    body = "\n".join(map(sweep_latex, sweeps))
    head = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}Text."
    Path("paper.tex").write_text(f"{head}\n{body}\\end{{document}}\n")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout

"""Measure the points of a sweep on all cores, saving each result as it ends so as to resume."""

import pickle
import sys
import sysconfig
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import pairwise
from math import ceil
from operator import itemgetter
from os.path import isfile
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import read_json
from tamp._files.text import file_sha256
from tamp._progress import progress
from tamp._user_code import load_file, loaded_files
from tamp.scheduler import PolicySpec, Scenario, Simulation, TraceChannel, bound
from tamp.scheduler.experiments.key_sweep import Point
from tamp.scheduler.policies import BASELINES, make_policy
from tamp.scheduler.region import regions_of
from tamp.scheduler.results import summarise
from tamp.scheduler.simulator.simulation import baseline_volume_mb, check_policy, result_row, runs

Row = dict[str, Any]

REPLAYED = ("streaming_ap", "streaming_ap_ci95", "streaming_ap_low", "unpooled_ap", "capped_share")
_SOURCE = Path(__file__).parents[2]
_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib", "scripts")), f"{_SOURCE}/")
_TRIAL_SLOTS = 50
_CALLS_PER_PROCESS = 8


class _Work(NamedTuple):
    facts: str  # all that the result depends on, besides source files
    calls: Sequence[Callable[[], Any]]
    join: Callable[[list[Any]], Row] = itemgetter(0)


@dataclass
class Sweeper:
    """Runs points on common seeds. With a `Replayer` of `tamp.pipeline` it replays them too.

    A result is saved in `out` under the hash of all that it depends on, tamp's source included.
    """

    seeds: range
    jobs: int | None = None
    out: Path | None = None
    show_progress: bool = False
    replayer: Any = None

    def __post_init__(self) -> None:
        self._recordings, self._inputs = pickle.dumps(self.replayer), joblib.hash(self.replayer)
        self._jobs = self.jobs or joblib.parallel.get_active_backend()[1] or -1
        self._done: dict[str, Row] = {}
        self._describe = cache(_describe)
        if self.out:  # fail now, not after hours of work
            write_json(self.out / "points" / "format.json", {"format": "tamp-points", "version": 1})

    def measure(self, points: Sequence[Point], title: str = "Sweeping") -> Iterator[list[Row]]:
        """As each point ends, a row for each of its policies."""
        jobs = [(point, spec) for point in points for spec in point.policies]
        slow = [bool(self.replayer) or not spec.is_compiled for _, spec in jobs]
        wanted = _CALLS_PER_PROCESS * joblib.effective_n_jobs(self._jobs)
        pieces = [min(ceil(wanted / sum(slow)), len(self.seeds)) if split else 1 for split in slow]
        rows = self._run(title, [self._work(*job, n) for job, n in zip(jobs, pieces, strict=True)])
        for point in points:
            place = {"experiment": point.key, "x": point.x, "scenario": point.scenario}
            yield [next(rows) | place for _ in point.policies]
        list(rows)  # ends the progress bar

    def add_bounds(self, groups: list[list[Row]], *, any_volume: bool = False) -> None:
        """Give each group of rows on one scenario a bound that covers them, if one is proven."""
        work = []
        for own in groups:
            scenario = self._played(own[0]["scenario"])
            sent_mb = sorted({row["volume_mb"] for row in own} - {None})
            facts = f"{self._describe(scenario)}{any_volume}{sent_mb}"
            work.append(_Work(facts, [partial(_bound, scenario, any_volume, sent_mb)]))
        for own, found in zip(groups, self._run("Bounding", work), strict=True):
            for row in own:
                top = row["upper_bound_ap"] = found["upper_bound_ap"]
                row["share_of_bound"] = row["mean_ap"] / top if top else None

    def _played(self, scenario: Scenario) -> Scenario:
        return self.replayer.on_real_bytes(scenario) if self.replayer else scenario

    def _facts(self, point: Point, spec: PolicySpec) -> str:
        """Check a policy at a point, and list what its result depends on besides source files."""
        with _naming(spec, point):
            (self.replayer.check if self.replayer else check_policy)(spec)
            first, second = (self._trial(self._played(point.scenario), spec) for _ in range(2))
        if first != second:
            warn(f"{spec.name} decides differently on one seed; draw from `observation.rng` alone")
        texts = [value for _, value in spec.parameters if isinstance(value, str | Path)]
        facts = [spec.name, _identity(spec.factory), joblib.hash(spec.parameters), self._inputs]
        facts += [file_sha256(Path(file)) for file in filter(isfile, texts)]
        return f"{facts}{self.seeds}{self._describe(point.scenario)}{first == second and first}"

    def _trial(self, scenario: Scenario, spec: PolicySpec) -> Any:
        """A policy's first decisions. They show faults early, and changes in data that it reads."""
        if spec.is_baseline and "volume_mb" in dict(spec.parameters):
            make_policy(spec, scenario)  # refuses a volume outside the models' range
        if spec.is_compiled or spec.is_baseline:
            return None
        run = (self.replayer.start if self.replayer else Simulation)(scenario, self.seeds[0])
        policy = make_policy(spec, scenario)
        while run.slot < min(scenario.slots, _TRIAL_SLOTS):
            run.step(policy.decide(run.observe()))
        return run.tally().task_log.tolist()

    def _work(self, point: Point, spec: PolicySpec, pieces: int) -> _Work:
        """Split a policy's seeds at a point into `pieces` calls."""
        facts = self._facts(point, spec)
        point = point._replace(scenario=self._played(point.scenario), policies=())
        # By class, since another process knows neither this one's names nor its folder.
        spec = replace(spec, source=spec.factory, label=spec.name)
        play = partial(_play, point, spec, self._recordings, self.seeds)
        edges = np.linspace(0, len(self.seeds), pieces + 1).astype(int)
        calls = [partial(play, self.seeds[start:end]) for start, end in pairwise(edges)]
        return _Work(facts, calls, partial(self._row, point.scenario, spec))

    def _row(self, scenario: Scenario, spec: PolicySpec, pieces: list[Any]) -> Row:
        volume_mb, played = pieces[0][0], [run for _, piece in pieces for run in piece]
        if self.replayer:
            shown = self.replayer.summarise(scenario, spec, self.seeds, volume_mb, played)
            result, row = shown.simulated, {key: getattr(shown, key) for key in REPLAYED}
        else:
            about: Row = {"policy": spec.name, "volume_mb": volume_mb, "seeds": self.seeds}
            shown = result = summarise(scenario, regions_of(scenario), played, **about)
            row = {}
        chosen = "preset" if "volume_mb" in dict(spec.parameters) else "best"
        row |= result_row(result, None) | {"upper_bound_ap": None}
        return row | {
            "volume": chosen if spec.is_baseline else "adaptive",
            "ap_by_seed": shown.ap_by_seed.tolist(),
            "warnings": [*dict.fromkeys((*shown.warnings, *result.warnings))],
            "assumptions": shown.assumptions,
            "synthetic": shown.synthetic or result.synthetic,
        }

    def _run(self, title: str, work: list[_Work]) -> Iterator[Row]:
        """Each result in turn: as it was saved, or else computed and saved."""
        code = _code_digest()
        keys = [joblib.hash(code + task.facts, "sha1") for task in work]
        new = {key: task for key, task in zip(keys, work, strict=True) if key not in self._done}
        for key in new if self.out else ():
            with suppress(InputError):  # absent or damaged, and so run again
                self._done[key] = read_json(f"{self.out}/points/{key}.json")
        left = {key: task for key, task in new.items() if key not in self._done}
        calls = [call for task in left.values() for call in task.calls]
        jobs = self._jobs if len(calls) >= joblib.effective_n_jobs(self._jobs) else len(calls)
        pool = joblib.Parallel(jobs or 1, return_as="generator", batch_size=1)
        in_worker = partial(joblib.delayed(_in_worker), _UserFiles(), dict(BASELINES))
        ends = pool(map(in_worker, calls))
        if len(left) < len(new):
            title += f" ({len(new) - len(left)} of {len(new)} resumed)"
        with progress(title, len(left), show=self.show_progress) as advance:
            for key in keys:
                if task := left.pop(key, None):
                    self._done[key] = task.join([next(ends) for _ in task.calls])
                    if self.out:
                        write_json(self.out / "points" / f"{key}.json", self._done[key])
                    advance(1)
                yield self._done[key]
        list(ends)  # lets joblib finish


class _UserFiles:
    """Unpickled in another process, it runs the user's files there, once for each sweep."""

    def __init__(self) -> None:
        self._files, self._sweep_id = tuple(loaded_files()), uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_files, (self._files, self._sweep_id)


@lru_cache(maxsize=1)
def _load_files(files: tuple[str, ...], sweep_id: str) -> _UserFiles:
    for file in filter(isfile, files):
        load_file(file)
    return _UserFiles()  # Dask's scheduler unpickles a call, and pickles it again for the worker


def _in_worker(files: _UserFiles, baselines: dict[str, Any], call: Callable[[], Any]) -> Any:
    """`files` is unpickled first, since the other arguments may hold classes that they define."""
    BASELINES.update(baselines)
    return call()


_unpickled = lru_cache(maxsize=1)(pickle.loads)


def _play(point: Point, spec: PolicySpec, recordings: bytes, all_seeds: range, seeds: range) -> Any:
    """Some seeds of a policy at a point: a baseline's volume, and what each run gave."""
    replayer, empty = _unpickled(recordings), np.empty(0)
    with _naming(spec, point):
        volume_mb = baseline_volume_mb(point.scenario, spec, all_seeds, None)
        if replayer:
            return volume_mb, replayer.run_seeds(point.scenario, spec, seeds, volume_mb)
        tallies = runs(point.scenario, spec, seeds, volume_mb)
        return volume_mb, [tally._replace(ap_by_slot=empty, mb_by_slot=empty) for tally in tallies]


def _bound(scenario: Scenario, any_volume: bool, sent_mb: list[float]) -> Row:
    with suppress(InputError):  # a link with memory, or a floor that no policy can keep
        ceiling = bound(scenario, any_volume=any_volume, extra_volumes_mb=sent_mb)
        return {"upper_bound_ap": ceiling.upper_bound_ap}
    return {"upper_bound_ap": None}


@contextmanager
def _naming(spec: PolicySpec, point: Point) -> Iterator[None]:
    """Say which policy failed at which point, and where in its code."""
    place = f"{spec.name} at {point.key} = {point.x}"
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        *_, last = [frame for frame in frames if _is_users(frame.filename)] or frames
        cause = f"{last.filename}: line {last.lineno}: raised {type(error).__name__}: {error}"
        raise InputError(f"{place}: {cause}") from error


def _describe(scenario: Scenario) -> str:
    """A hash of the keys, and of what the models' and traces' files held."""
    facts: list[Any] = [scenario.model_dump(mode="json")]
    for region in dict.fromkeys(regions_of(scenario)):
        links = (region.channel, region.channel.for_training())
        curves = [region._curves.rows(volume_mb)[0] for volume_mb in region.volumes_mb]
        facts += [region.model, joblib.hash(np.array(curves))]
        facts += [link.trace(region).digest for link in links if isinstance(link, TraceChannel)]
    return str(joblib.hash(repr(facts)))


def _identity(factory: Any) -> str:
    """A closure, or a class typed into a notebook, has no file to tell it by: it never resumes."""
    file = getattr(sys.modules.get(factory.__module__), "__file__", None)
    name = getattr(factory, "__qualname__", "<")
    return f"{name} {file_sha256(Path(file))}" if file and "<" not in name else uuid.uuid4().hex


def _is_users(file: object) -> bool:
    return isinstance(file, str) and not file.startswith(_INSTALLED) and Path(file).is_file()


def _code_digest() -> str:
    """Of tamp's source, and of every imported file that is not an installed library's."""
    modules = [*sys.modules.values()]
    imported: list[Any] = [getattr(module, "__dict__", {}).get("__file__") for module in modules]
    files = {*_SOURCE.rglob("*.py"), *map(Path, filter(_is_users, imported))}
    return str(joblib.hash("".join(map(file_sha256, sorted(files)))))

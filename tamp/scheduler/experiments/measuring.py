"""Measure the points of a sweep on all cores, saving each result as it ends so as to resume."""

import pickle
import re
import sys
import sysconfig
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import pairwise
from os.path import isfile
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import read_json
from tamp._files.hashes import file_sha256
from tamp._progress import progress
from tamp._user_code import load_file, loaded_files
from tamp.scheduler import PolicySpec, Scenario, Simulation, TraceChannel, bound
from tamp.scheduler.experiments.comparison import result_row
from tamp.scheduler.experiments.key_sweep import Point
from tamp.scheduler.policies import BASELINES, make_policy
from tamp.scheduler.region import regions_of
from tamp.scheduler.results import summarise
from tamp.scheduler.simulator.simulation import baseline_volume_mb, check_policy, runs

Row = dict[str, Any]
_Work = tuple[list[Callable[[], Any]], Callable[[list[Any]], Row]]  # calls, and what joins them

REPLAYED = ("streaming_ap", "streaming_ap_ci95", "streaming_ap_low", "unpooled_ap", "capped_share")
_SOURCE = Path(__file__).parents[2]
_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib", "scripts")), f"{_SOURCE}/")
_TRIAL_SLOTS = 50
_CALLS_PER_PROCESS = 8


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

    def measure(
        self, points: Sequence[Point], on_point: Callable[[list[list[Row]]], object] = len
    ) -> list[list[Row]]:
        """For each point, a row for each of its policies. `on_point` gets those finished so far."""
        facts = [[self._facts(point, *entry) for entry in point.entries] for point in points]
        code, work = _code_digest(), {}
        keys = [[joblib.hash(code + text, "sha1") for text in texts] for texts in facts]
        wanted = _CALLS_PER_PROCESS * joblib.effective_n_jobs(self._jobs)
        slow = sum(not self._is_quick(spec) for point in points for _, spec in point.entries)
        for point, point_keys in zip(points, keys, strict=True):
            for (name, spec), key in zip(point.entries, point_keys, strict=True):
                pieces = 1 if self._is_quick(spec) else min(-(-wanted // slow), len(self.seeds))
                work[key] = self._work(point, name, spec, pieces)

        def finished() -> list[list[Row]]:
            return [
                [self._done[key] | {"experiment": point.key, "x": point.x} for key in point_keys]
                for point, point_keys in zip(points, keys, strict=True)
                if all(key in self._done for key in point_keys)
            ]

        for _ in self._run("Sweeping", work):
            if rows := finished():
                on_point(rows)
        return finished()

    def add_bounds(self, points: Sequence[Point], measured: list[list[Row]]) -> None:
        """Give each point's rows a bound that covers the volumes sent, where one is proven."""
        code, work, keys = _code_digest(), dict[str, _Work](), []
        for point, rows in zip(points, measured, strict=True):
            scenario = self._played(point.scenario)
            any_volume = not all(spec.is_compiled for _, spec in point.entries)
            sent_mb = sorted({row["volume_mb"] for row in rows} - {None})
            facts = f"{code}{self._describe(scenario)}{any_volume}{sent_mb}"
            keys.append(joblib.hash(facts, "sha1"))
            work[keys[-1]] = [partial(_bound, scenario, any_volume, sent_mb)], lambda ends: ends[0]
        list(self._run("Bounding", work))
        for key, rows in zip(keys, measured, strict=True):
            for row in rows:
                top = row["upper_bound_ap"] = self._done[key]["upper_bound_ap"]
                row["share_of_bound"] = row["mean_ap"] / top if top else None

    def _is_quick(self, spec: PolicySpec) -> bool:
        return spec.is_compiled and not self.replayer

    def _played(self, scenario: Scenario) -> Scenario:
        return self.replayer.on_real_bytes(scenario) if self.replayer else scenario

    def _facts(self, point: Point, name: str, spec: PolicySpec) -> str:
        """Check a policy at a point, and list what its result depends on besides source files."""
        with _naming(name, point):
            (self.replayer.check if self.replayer else check_policy)(spec)
            first, second = (self._trial(self._played(point.scenario), spec) for _ in range(2))
        if first != second:
            warn(f"{name} decides differently on one seed; draw from `observation.rng` alone")
        texts = [value for _, value in spec.parameters if isinstance(value, str | Path)]
        facts = [name, _identity(spec.factory), joblib.hash(spec.parameters), self._inputs]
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

    def _work(self, point: Point, name: str, spec: PolicySpec, pieces: int) -> _Work:
        # By class, since another process knows neither this one's names nor its folder.
        scenario, spec = self._played(point.scenario), PolicySpec(spec.factory, spec.parameters)
        edges = np.linspace(0, len(self.seeds), pieces + 1).astype(int)
        alone = point._replace(scenario=scenario, entries=((name, spec),))
        play = partial(_play, alone, self._recordings, self.seeds)

        def join(ends: list[tuple[float | None, list[Any]]]) -> Row:
            volume_mb, played = ends[0][0], [run for _, piece in ends for run in piece]
            if self.replayer:
                shown = self.replayer.summarise(scenario, spec, self.seeds, volume_mb, played)
                result, row = shown.simulated, {key: getattr(shown, key) for key in REPLAYED}
            else:
                about: Row = {"policy": name, "volume_mb": volume_mb, "seeds": self.seeds}
                shown = result = summarise(scenario, regions_of(scenario), played, **about)
                row = {}
            texts = dict.fromkeys((*shown.warnings, *result.warnings))
            by_class = rf"\b{re.escape(result.policy)}(?!\w)"
            chosen = "preset" if "volume_mb" in dict(spec.parameters) else "best"
            row |= result_row(result, None) | {"policy": name, "upper_bound_ap": None}
            return row | {
                "volume": chosen if spec.is_baseline else "adaptive",
                "ap_by_seed": shown.ap_by_seed.tolist(),
                "warnings": [name.join(re.split(by_class, text)) for text in texts],
                "assumptions": shown.assumptions,
                "synthetic": shown.synthetic or result.synthetic,
            }

        return [partial(play, self.seeds[start:end]) for start, end in pairwise(edges)], join

    def _run(self, title: str, work: dict[str, _Work]) -> Iterator[None]:
        """Load or compute each result, and yield after each that was computed."""
        for key in work.keys() - self._done.keys() if self.out else ():
            with suppress(InputError):  # absent or damaged, and so run again
                self._done[key] = read_json(f"{self.out}/points/{key}.json")
        left = {key: task for key, task in work.items() if key not in self._done}
        in_worker = partial(_in_worker, _UserFiles(), dict(BASELINES))
        calls = [partial(in_worker, call) for pieces, _ in left.values() for call in pieces]
        jobs = self._jobs if len(calls) >= joblib.effective_n_jobs(self._jobs) else len(calls)
        pool = joblib.Parallel(jobs or 1, return_as="generator", batch_size=1)
        ends = pool(joblib.delayed(call)() for call in calls)
        if len(left) < len(work):
            title += f" ({len(work) - len(left)} of {len(work)} resumed)"
        with progress(title, len(left), show=self.show_progress) as advance:
            for key, (pieces, join) in left.items():
                self._done[key] = join([next(ends) for _ in pieces])
                if self.out:
                    write_json(self.out / "points" / f"{key}.json", self._done[key])
                advance(1)
                yield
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


def _play(point: Point, recordings: bytes, all_seeds: range, seeds: range) -> Any:
    """Some seeds of a point's one policy: a baseline's volume, and what each run gave."""
    ((name, spec),), replayer, empty = point.entries, _unpickled(recordings), np.empty(0)
    with _naming(name, point):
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
def _naming(policy: str, point: Point) -> Iterator[None]:
    """Say which policy failed at which point, and where in its code."""
    place = f"{policy} at {point.key} = {point.x}"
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

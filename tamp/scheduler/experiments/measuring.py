"""Measure the points of a sweep on all cores, saving each part as it ends so as to resume."""

import pickle
import re
import sys
import sysconfig
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from os.path import isfile
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

import tamp
from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import check_format, read_json
from tamp._files.hashes import file_sha256
from tamp._progress import progress
from tamp._user_code import load_file, loaded_files
from tamp.scheduler.channels.traces import TraceChannel
from tamp.scheduler.experiments.comparison import result_row
from tamp.scheduler.experiments.points import Entry, Point
from tamp.scheduler.policies import BASELINES, PolicySpec
from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.upper_bound import bound, why_no_bound
from tamp.scheduler.results import summarise
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.reference import Simulation
from tamp.scheduler.simulator.simulation import baseline_volume_mb, check_policy, runs
from tamp.scheduler.simulator.tally import Tally

Row = dict[str, Any]

SAVED_FOLDER = "points"
_FORMAT, _VERSION = "tamp-sweep-part", 1
_SOURCE = Path(tamp.__file__).parent
_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib", "scripts")), f"{_SOURCE}/")
_TRIAL_SLOTS = 50
_CHUNKS_PER_PROCESS = 8
REPLAYED = ("streaming_ap", "streaming_ap_ci95", "streaming_ap_low", "unpooled_ap", "capped_share")


class _Part(NamedTuple):
    """What is run and saved as one: a slow policy, or a point's quick ones and its bound."""

    place: str
    scenario: Scenario
    entries: tuple[Entry, ...]
    slow: bool
    bound_of_any_volume: bool | None  # None for no bound


@dataclass(kw_only=True)
class Sweeper:
    """Runs points on common seeds. With a `Replayer` of `tamp.pipeline` it replays them too."""

    seeds: range
    jobs: int | None = None
    folder: Path | None = None
    replayer: Any = None
    show_progress: bool = False

    def __post_init__(self) -> None:
        self._recordings = pickle.dumps(self.replayer)
        self._inputs = self.replayer and joblib.hash(self.replayer)

    def measure(
        self,
        points: Sequence[Point],
        *,
        with_bound: bool = True,
        on_point: Callable[[list[list[Row] | None]], None] | None = None,
    ) -> list[list[Row]]:
        """For each point, a row for each of its policies. `on_point` gets those finished so far."""
        parts_by_point = [self._parts(point, with_bound) for point in points]
        described = [[self._describe(part) for part in parts] for parts in parts_by_point]
        common = (self.seeds, self._inputs, _code_digest())
        names = [[joblib.hash((common, text), "sha1") for text in texts] for texts in described]
        parts = {
            name: part
            for own_names, own_parts in zip(names, parts_by_point, strict=True)
            for name, part in zip(own_names, own_parts, strict=True)
        }
        done = {name: saved for name in parts if (saved := self._saved(name))}
        if done and self.show_progress:
            print(f"Resuming: {len(done)} of {len(parts)} parts are saved", file=sys.stderr)

        def rows_so_far() -> list[Any]:
            return [
                _rows(point, [done[name] for name in own]) if {*own} <= done.keys() else None
                for point, own in zip(points, names, strict=True)
            ]

        for name, result in self._run({key: own for key, own in parts.items() if key not in done}):
            done[name] = result
            if self.folder:
                write_json(self.folder / f"{name}.json", result)
            if on_point and any(finished := rows_so_far()):
                on_point(finished)
        return rows_so_far()

    def _parts(self, point: Point, with_bound: bool) -> list[_Part]:
        scenario = self.replayer.on_real_bytes(point.scenario) if self.replayer else point.scenario
        quick, parts = [], []
        for name, spec in point.entries:
            with _naming(name, point.place):
                (self.replayer.check if self.replayer else check_policy)(spec)
            # By class, since another process knows neither this one's names nor its folder.
            entry = Entry(name, PolicySpec(spec.factory, spec.parameters))
            if spec.is_compiled and not self.replayer:
                quick.append(entry)
            else:
                parts.append(_Part(point.place, scenario, (entry,), True, None))
        any_volume = bool(parts) if with_bound and not why_no_bound(scenario) else None
        if quick or any_volume is not None:
            parts.insert(0, _Part(point.place, scenario, (*quick,), False, any_volume))
        return parts

    def _describe(self, part: _Part) -> str:
        """All that a part's result depends on, but for seeds, recordings and source files."""
        scenario = part.scenario
        facts: list[Any] = [scenario.model_dump(mode="json"), part.bound_of_any_volume]
        for region in dict.fromkeys(regions_of(scenario)):
            links = (region.channel, region.channel.for_training())
            curves = [region._curves.rows(volume_mb)[0] for volume_mb in region.volumes_mb]
            facts += [repr(region.model), joblib.hash(curves)]
            facts += [link.trace(region).digest for link in links if isinstance(link, TraceChannel)]
        for name, spec in part.entries:
            files = [value for _, value in spec.parameters if isinstance(value, str | Path)]
            facts += [name, _identity(spec.factory), joblib.hash(spec.parameters)]
            facts += [file_sha256(Path(file)) for file in files if isfile(file)]  # noqa: PTH113
            with _naming(name, part.place):
                first, second = (self._trial(scenario, spec) for _ in range(2))
            if first != second:
                warn(f"{name} decides differently on one seed; draw from `observation.rng` alone")
            facts.append(first == second and first)
        return repr(facts)

    def _trial(self, scenario: Scenario, spec: PolicySpec) -> list[Any]:
        """A policy's first decisions. They show faults early, and changes in data that it reads."""
        volume_mb = dict(spec.parameters).get("volume_mb")
        if spec.is_baseline and volume_mb is not None:
            spec.make(scenario)  # refuses a volume outside the models' range
        if spec.is_compiled or spec.is_baseline:
            return []
        run = (self.replayer.start if self.replayer else Simulation)(scenario, self.seeds[0])
        policy = spec.make(scenario)
        while run.slot < min(scenario.slots, _TRIAL_SLOTS):
            run.step(policy.decide(run.observe()))
        return [*run.tally().task_log.tolist()]

    def _saved(self, name: str) -> Row | None:
        with suppress(InputError):  # absent or damaged, and so run again
            if self.folder:
                saved: Row = read_json(path := self.folder / f"{name}.json")
                check_format(saved, path, _FORMAT, _VERSION)
                return saved
        return None

    def _run(self, parts: dict[str, _Part]) -> Iterator[tuple[str, Row]]:
        """Each part's result as it ends. Slow parts are split by seed, to fill all cores."""
        jobs = self.jobs or joblib.parallel.get_active_backend()[1] or -1
        processes, slow = joblib.effective_n_jobs(jobs), sum(part.slow for part in parts.values())
        pieces = min(-(-_CHUNKS_PER_PROCESS * processes // max(slow, 1)), len(self.seeds))
        edges = np.linspace(0, len(self.seeds), pieces + 1).astype(int)
        split = [self.seeds[start:end] for start, end in pairwise(edges)]
        chunks = {name: split if part.slow else [self.seeds] for name, part in parts.items()}
        user_code = _UserCode()
        work = [
            joblib.delayed(_run_chunk)(
                _Chunk(user_code, name, part, self.seeds, seeds, self._recordings)
            )
            for name, part in parts.items()
            for seeds in chunks[name]
        ]
        jobs = jobs if len(work) >= processes else max(len(work), 1)
        pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
        ended: dict[str, dict[int, Any]] = {name: {} for name in parts}
        with progress("Sweeping", len(work), show=self.show_progress) as advance:
            for name, first_seed, outcome in pool(work):
                advance(1)
                ended[name][first_seed] = outcome
                if len(ended[name]) == len(chunks[name]):
                    in_order = [outcome for _, outcome in sorted(ended.pop(name).items())]
                    yield name, self._summarise(parts[name], in_order)

    def _summarise(self, part: _Part, outcomes: list["_Outcome"]) -> Row:
        rows, scenario = [], part.scenario
        for place, (name, spec) in enumerate(part.entries):
            volume_mb = outcomes[0].volumes_mb[place]
            played = [run for outcome in outcomes for run in outcome.played[place]]
            if self.replayer:
                replayed = self.replayer.summarise(scenario, spec, self.seeds, volume_mb, played)
                result = replayed.simulated
                more = {column: getattr(replayed, column) for column in REPLAYED}
                more |= {"streaming_ap_by_seed": replayed.ap_by_seed.tolist()}
                texts, by_class = [*replayed.warnings, *result.warnings], re.escape(spec.name)
                more["warnings"] = [name.join(re.split(rf"\b{by_class}(?!\w)", t)) for t in texts]
                more |= {"assumptions": replayed.assumptions, "synthetic": replayed.synthetic}
            else:
                about: Row = {"policy": name, "volume_mb": volume_mb, "seeds": self.seeds}
                result = summarise(scenario, regions_of(scenario), played, **about)
                more = {"warnings": [*result.warnings], "assumptions": result.assumptions}
            more["synthetic"] = more.get("synthetic") or result.synthetic
            chosen = "preset" if "volume_mb" in dict(spec.parameters) else "best"
            row = {"volume": chosen if spec.is_baseline else "adaptive"} | result_row(result, None)
            rows.append(row | {"policy": name, "ap_by_seed": result.ap_by_seed.tolist()} | more)
        top = outcomes[0].upper_bound_ap
        return {"format": _FORMAT, "version": _VERSION, "rows": rows, "upper_bound_ap": top}


def _rows(point: Point, results: list[Row]) -> list[Row]:
    """A point's rows in the order of its policies, with the bound that its first part holds."""
    top, order = results[0]["upper_bound_ap"], [entry.name for entry in point.entries]
    return [
        {"experiment": point.key, "x": point.x, **row, "upper_bound_ap": top}
        | {"share_of_bound": row["mean_ap"] / top if top else None}
        for row in sorted(
            (row for result in results for row in result["rows"]),
            key=lambda row: order.index(row["policy"]),
        )
    ]


class _UserCode:
    """Unpickled in another process, it runs the user's files there and registers what is here."""

    def __init__(self) -> None:
        self._files, self._sweep = tuple(loaded_files()), uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_files, (self._files, self._sweep), dict(BASELINES)

    def __setstate__(self, baselines: dict[str, Any]) -> None:
        BASELINES.update(baselines)


@lru_cache(maxsize=1)
def _load_files(files: tuple[str, ...], sweep: str) -> _UserCode:
    """Once a sweep, so that a file can be edited while the sweep runs."""
    for file in filter(isfile, files):
        load_file(file)
    return _UserCode()


@dataclass(frozen=True)
class _Chunk:
    user_code: _UserCode  # first, since what follows may be made of the user's classes
    name: str
    part: _Part
    all_seeds: range
    seeds: range
    recordings: bytes


class _Outcome(NamedTuple):
    volumes_mb: list[float | None]  # by policy
    played: list[list[Any]]  # by policy and seed
    upper_bound_ap: float | None


def _run_chunk(chunk: _Chunk) -> tuple[str, int, _Outcome]:
    part, replayer = chunk.part, _unpickled(chunk.recordings)
    scenario, volumes_mb, played = part.scenario, [], []
    for name, spec in part.entries:
        with _naming(name, part.place):
            volumes_mb.append(baseline_volume_mb(scenario, spec, chunk.all_seeds, None))
            given = (scenario, spec, chunk.seeds, volumes_mb[-1])
            if replayer:
                played.append(replayer.run_seeds(*given))
            else:
                empty = np.empty(0)
                played.append(
                    [t._replace(ap_by_slot=empty, mb_by_slot=empty) for t in runs(*given)]
                )
    top = None
    if part.bound_of_any_volume is not None:
        sent_mb = _reported_volumes_mb(part.entries, volumes_mb, played)
        with _naming("the bound", part.place):
            ceiling = bound(scenario, any_volume=part.bound_of_any_volume, extra_volumes_mb=sent_mb)
        top = ceiling.upper_bound_ap
    return chunk.name, chunk.seeds.start, _Outcome(volumes_mb, played, top)


def _reported_volumes_mb(
    entries: Sequence[Entry], volumes_mb: list[float | None], played: list[list[Tally]]
) -> list[float]:
    """The given volumes, and each baseline's best, which may be one of those."""
    given = [dict(spec.parameters).get("volume_mb") for _, spec in entries]
    earned = [sum(tally.earned_ap.sum() for tally in tallies) for tallies in played]
    ranked = sorted(range(len(entries)), key=earned.__getitem__)
    best = {entries[place].name: volumes_mb[place] for place in ranked}
    return [volume_mb for volume_mb in (*given, *best.values()) if volume_mb]


_unpickled = lru_cache(maxsize=1)(pickle.loads)


@contextmanager
def _naming(policy: str, place: str) -> Iterator[None]:
    """Say which policy failed at which point, and where in its code."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{policy} at {place}: {error}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_INSTALLED)] or frames
        raise InputError(
            f"{policy} at {place}: {own[-1].filename}: line {own[-1].lineno}: raised "
            f"{type(error).__name__}: {error}"
        ) from error


def _identity(factory: Any) -> str:
    """A closure, or a class typed into a notebook, has no file to tell it by: it never resumes."""
    file = getattr(sys.modules.get(factory.__module__), "__file__", None)
    name = getattr(factory, "__qualname__", "<")
    return f"{name} {file_sha256(Path(file))}" if file and "<" not in name else uuid.uuid4().hex


def _code_digest() -> str:
    """Of tamp's source, and of every imported file that is not an installed library's."""
    imported = [vars(module).get("__file__") for module in [*sys.modules.values()] if module]
    own = {
        Path(file) for file in imported if isinstance(file, str) and not file.startswith(_INSTALLED)
    }
    files = sorted({*_SOURCE.rglob("*.py"), *filter(Path.is_file, own)})
    return " ".join(map(file_sha256, files))

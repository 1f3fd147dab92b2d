"""`tamp inspect`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from tamp._errors import InputError, warn
from tamp.cli._options import Json, with_flags
from tamp.data.settings import DatasetSettings

_PROBLEMS_SHOWN = 20

_Rows = Iterator[tuple[str, str]]


@with_flags()
def command(
    path: Annotated[Path, typer.Argument(help="A dataset, a .pcd file, or labels.")],
    frames: DatasetSettings,
    clouds: Annotated[bool, typer.Option(help="Read every point cloud too.")] = True,
    as_json: Json = False,
) -> None:
    """Check a dataset, a point cloud or labels, and count what is there."""
    from tamp._files.atomic import json_text
    from tamp.data import inspect

    report = inspect(path, settings=frames, read_clouds=clouds, show_progress=True)
    if as_json:
        print(json_text(report))
    else:
        rows = {"dataset": _dataset, "labels": _labels, "cloud": _cloud}[report["kind"]](report)
        for name, value in rows:
            print(f"{name:<22}{value}".rstrip())
    for note in report.get("notes", ()):
        warn(note)
    if problems := report["problems"]:
        lines = problems[:_PROBLEMS_SHOWN]
        if len(problems) > _PROBLEMS_SHOWN:
            lines.append(f"and {len(problems) - _PROBLEMS_SHOWN} more, which --json lists")
        raise InputError("\n".join(lines))


def _cloud(report: dict[str, Any]) -> _Rows:
    yield "point cloud", f"{report['encoding']}, fields {' '.join(report['fields'])}"
    yield "points", f"{report['points']:,} ({report['non_finite_points']:,} not finite)"
    for key in ("centroid", "min", "max") if report["centroid"] else ():
        yield f"{key} (m)", ", ".join(f"{value:.4f}" for value in report[key])


def _labels(report: dict[str, Any]) -> _Rows:
    yield "labels only", f"{report['labels']:,} in {report['files']:,} file(s)"
    yield from _skipped(report)
    yield "boxes", f"{report['boxes']:,}"
    share = _share(report["out_of_range"], report["boxes"])
    yield "  out of range", f"{share}, taking each sensor as the receiver"
    yield from _sizes(report)
    yield "classes", ", ".join(f"{name} {count:,}" for name, count in report["categories"].items())


def _dataset(report: dict[str, Any]) -> _Rows:
    origin = ", synthetic" if report["synthetic"] else ""
    yield "dataset", f"{report['layout']} layout{origin}"
    yield "rules", report["benchmark"]["name"]
    yield from report["facts"].items()
    yield "frames", f"{report['frames']:,} in {report['sequences']:,} sequence(s)"
    yield "left out", f"{len(report['left_out']):,}"
    yield "unreadable", f"{len(report['problems']):,}"
    for name, scene in report["scenes"].items():
        yield "", ""
        if name == scene["scenario"]:
            yield "scenario", name
        else:
            yield "scene", f"{name}: {scene['scenario']}, receiver {scene['sensors'][0]}"
        if sensors := scene["sensors_per_frame"]:
            varying = sensors["min"] < sensors["max"]
            yield "sensors a frame", ("{min} to {max}" if varying else "{max}").format(**sensors)
        yield "frames", f"{scene['frames']:,} in {scene['sequences']:,} sequence(s)"
        if gap := scene["frame_gap_s"]:
            yield "frame gap (s)", "{min:.3f} to {max:.3f}, median {median:.3f}".format(**gap)
        if points := scene["points_per_cloud"]:
            yield "points per cloud", "{min:,} to {max:,}, median {median:,.0f}".format(**points)
        if scene["non_finite_points"]:
            yield "  not finite", f"{scene['non_finite_points']:,} in all"
        if truth := scene["truth"]:
            yield "true boxes", f"{truth['boxes']:,}"
            yield from _sizes(truth, limited=report["benchmark"]["max_extent_m"] is not None)
            if untracked := scene["untracked_labels"]:
                yield "  with no track id", f"{untracked:,} labels, linked by position"
            yield "not in ground truth", ""
            labelled = truth["boxes"] + truth["out_of_range"]
            yield "  out of range", _share(truth["out_of_range"], labelled)
            yield from _skipped(truth)


def _skipped(counts: dict[str, Any]) -> _Rows:
    yield "  repeated track id", f"{counts['repeated_ids']:,}"
    yield "  zero size", f"{counts['zero_size']:,}"


def _sizes(counts: dict[str, Any], *, limited: bool = True) -> _Rows:
    yield "  longer than 6 m", _share(counts["longer_than_6_m"], counts["boxes"])
    share = _share(counts["spanning_over_6_m"], counts["boxes"])
    remark = ", larger than the detector may output" if limited else ""
    yield "  over 6 m in x or y", share + remark


def _share(part: int, whole: int) -> str:
    return f"{part:,} ({part / max(whole, 1):.0%})"

"""One frame as a picture, and on request in a 3D window."""

import math
from collections import abc
from dataclasses import replace
from pathlib import Path

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.data.dataset import Dataset, Sequence
from tamp.perception.levels import Level
from tamp.report.figures import style, window3d
from tamp.report.figures.birdseye import panels_figure
from tamp.report.frame_views import busy_frame, view_frame, with_age

_FORMATS = ("png", "pdf", "svg")
_MAX_PANELS = 24
_WIDTH_RANGE_M = (5, 5000)


def view(
    dataset: Dataset,
    out: str | Path,
    *,
    sequence: str | None = None,
    frame: int | None = None,
    checkpoint: str | Path | None = None,
    thresholds: abc.Sequence[float] | None = None,
    volumes_mb: abc.Sequence[float] | None = None,
    aoi_s: abc.Sequence[float] = (0.0,),
    labels: str = "earlier",
    receiver: str = "ego",
    device: str = "auto",
    width_m: float | None = None,
    window: bool = False,
) -> Path:
    """Draw one frame from above, with a panel for each level and age, and return `out`.

    Args:
        out: a `.png`, `.pdf` or `.svg` file.
        sequence, frame: a sequence's name and a frame's place in it, from 0. With neither, a
            busy frame is chosen; with only `frame`, the first sequence.
        checkpoint: adds detections and the cells sent. Without it torch is not imported.
        thresholds, volumes_mb: the levels to show; threshold 0.01 if neither is given.
        aoi_s, labels: the ages of the truth and their direction, as in the AP table.
        width_m: of the ground shown. By default it fits the traffic, up to 140 m.
        window: then show the first panel in Open3D, until the user closes it.
    """
    out = Path(out)
    if out.suffix.lower()[1:] not in _FORMATS:
        raise InputError(f"{out}: the picture's name must end in .png, .pdf or .svg")
    levels = [Level(threshold=value) for value in thresholds or ()]
    levels += [Level(volume_mb=value) for value in volumes_mb or ()]
    if levels and checkpoint is None:
        raise InputError("a threshold or a volume needs a checkpoint")
    if not len(aoi_s) or not all(0 <= age_s < math.inf for age_s in aoi_s):
        raise InputError(f"ages {list(aoi_s)}: give one or more, each 0 s or more")
    if max(len(levels), 1) * len(aoi_s) > _MAX_PANELS:
        raise InputError(f"levels times ages makes more than the limit of {_MAX_PANELS} panels")
    if width_m is not None and not _WIDTH_RANGE_M[0] <= width_m <= _WIDTH_RANGE_M[1]:
        raise InputError("width {} m: must be from {} to {}".format(width_m, *_WIDTH_RANGE_M))
    chosen, index = _choose(dataset, sequence, frame, aoi_s, labels)

    detector = None
    if checkpoint is not None:
        from tamp.perception.detector import Detector
        from tamp.perception.models.checkpoint import load_checkpoint

        if receiver not in ("ego", "edge"):
            raise InputError(f"receiver {receiver!r}: must be ego or edge")
        detector = Detector(load_checkpoint(checkpoint), receiver=receiver, device=device)
    views = view_frame(
        chosen,
        index,
        detector,
        levels=levels or [Level(threshold=0.01)],
        aoi_s=aoi_s,
        labels=labels,
        synthetic=dataset.synthetic,
        width_m=width_m,
    )
    if len(views.by_age) < len(aoi_s):
        raise InputError(
            f"{chosen.name}: frame {index} has no truth up to {max(aoi_s):g} s {labels}: that is "
            "outside the sequence or in a gap; choose another frame or a smaller age"
        )
    panels = views.by_volume
    if any(aoi_s):
        panels = [with_age(volume, age) for volume in views.by_volume for age in views.by_age]
    is_grid = len(views.by_volume) > 1 and len(aoi_s) > 1
    figure = panels_figure(panels, columns=len(aoi_s) if is_grid else None)
    style.save(figure, out.with_suffix(""), [out.suffix[1:]], dpi=200)
    if window:
        try:
            window3d.show(panels[0])
        except InputError as error:
            raise InputError(f"{error} (the picture is in {out})") from None
    return out


def _choose(
    dataset: Dataset, name: str | None, index: int | None, aoi_s: abc.Sequence[float], labels: str
) -> tuple[Sequence, int]:
    named = tuple(sequence for sequence in dataset.sequences if name in (None, sequence.name))
    if not named:
        near = suggestion(name or "", (sequence.name for sequence in dataset.sequences))
        raise InputError(f"{dataset.root}: no sequence {name!r}{near}")
    if index is None:
        return busy_frame(replace(dataset, sequences=named), aoi_s=aoi_s, labels=labels)
    if not 0 <= index < len(named[0].frames):
        raise InputError(
            f"{named[0].name}: no frame {index}; it has 0 to {len(named[0].frames) - 1}"
        )
    return named[0], index

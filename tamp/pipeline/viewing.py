"""One frame as a picture, and on request in a 3D window."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tamp._errors import InputError
from tamp.data.dataset import Dataset
from tamp.perception.runs.settings import InferenceSettings
from tamp.pipeline.frame_views import view_frame, with_age
from tamp.pipeline.settings import ViewSettings
from tamp.report.figures import style, window3d
from tamp.report.figures.birdseye import panels_figure
from tamp.report.panels import FrameViews

if TYPE_CHECKING:
    from tamp.perception.own_model import OwnModel

    _Model = str | Path | OwnModel


def view(
    dataset: Dataset,
    out: str | Path,
    *,
    checkpoint: "_Model | None" = None,
    settings: ViewSettings | None = None,
    **options: Any,
) -> Path:
    """Draw one frame from above, with a panel for each level and age.

    Args:
        dataset: From `open_dataset`.
        out: A `.png`, `.pdf` or `.svg` file.
        checkpoint: A path, or a model from `register_model`. Adds detections and the cells sent.
            Without it torch is not imported.
        settings: The frame, the levels and the ages, and how the network is run.
        **options: Fields of `ViewSettings`, which win over `settings`.

    Returns:
        The picture's path. With `window`, once the user has closed it.
    """
    settings, out = ViewSettings.of(settings, options), Path(out)
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{out}: the picture's name must end in .png, .pdf or .svg")
    if checkpoint is not None:
        views = _with_detections(dataset, checkpoint, settings)
    elif settings.levels or settings.no_fusion:
        raise InputError("a threshold, a volume or --no-fusion needs a checkpoint")
    else:
        views = view_frame(dataset, None, settings)
    ages_s = settings.aoi_s
    panels = views.by_volume
    if len(views.by_age) < len(ages_s):
        raise InputError(
            f"{panels[0].backdrop.title} has no ground truth up to {max(ages_s):g} s "
            f"{settings.labels}: that is outside the sequence or in a gap; choose another frame "
            "or a smaller age"
        )
    if any(ages_s):
        panels = [with_age(volume, age) for volume in views.by_volume for age in views.by_age]
    is_grid = len(views.by_volume) > 1 and len(ages_s) > 1
    figure = panels_figure(panels, columns=len(ages_s) if is_grid else None)
    style.save(figure, out.with_suffix(""), [out.suffix[1:]], dpi=200)
    if settings.window:
        try:
            window3d.show(panels[0])
        except InputError as error:
            raise InputError(f"{error} (the picture is in {out})") from None
    return out


def _with_detections(dataset: Dataset, checkpoint: "_Model", settings: ViewSettings) -> FrameViews:
    from tamp.perception.inference import find_model, set_up

    shared = vars(settings).keys() & vars(InferenceSettings()).keys()
    inference = InferenceSettings(**{name: getattr(settings, name) for name in shared})
    setup = set_up(dataset, find_model(checkpoint), inference)
    settings = replace(settings, thresholds=setup.settings.thresholds)  # a method's own, if fixed
    return view_frame(setup.dataset, setup.detector(), settings, setup.load)

"""`tamp compare`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from tamp import InputError
from tamp.cli._options import LIST, with_flags
from tamp.pipeline.settings import MethodComparisonSettings


@with_flags(without=("compression", "method_compression"))
def command(
    out: Annotated[Path, typer.Option(help="The folder for methods.csv and the figures.")],
    settings: MethodComparisonSettings,
    runs: Annotated[
        list[Path] | None, typer.Argument(help="Run folders or box files, one a method.")
    ] = None,
    detections: Annotated[
        str | None, typer.Option(metavar=LIST, help="Box files, as in `tamp table`.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="The ground truth of the box files.")] = None,
    compression: Annotated[
        str,
        typer.Option(
            metavar=LIST,
            help="Divides the bytes of methods with no codec, like 32 or 32,late=1.",
        ),
    ] = 1.0,  # type: ignore[assignment]
    scenario: Annotated[
        str | None, typer.Option(help="The scenario to keep, or a name for box files.")
    ] = None,
    panel: Annotated[
        str | None,
        typer.Option(metavar=LIST, help="Draw only these: volume, aged, age, link, delay, noise."),
    ] = None,
    log2: Annotated[bool, typer.Option("--log2", help="Draw volume as log2(bytes).")] = False,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write the figures as PDF too.")] = False,
) -> None:
    """Set methods side by side: AP against volume, age, sender delay and pose noise."""
    from tamp.pipeline import compare_methods
    from tamp.report.method_comparison import check_panels

    panels = check_panels(panel.split(",")) if panel else None
    ratios = _ratios(compression)
    settings = replace(settings, compression=ratios.pop("", 1.0), method_compression=ratios or None)
    sources = [*(runs or ()), *map(Path, detections.split(",") if detections else ())]
    found = compare_methods(
        sources, truth=truth, settings=settings, scenario=scenario, show_progress=True
    )
    paths = found.write(out, formats=("png", "pdf") if pdf else ("png",), panels=panels, log2=log2)
    print(found.summary(), "", *paths, sep="\n")


def _ratios(text: str) -> dict[str, float]:
    """Each method's compression by its name, and that of all others under ""."""
    ratios: dict[str, float] = {}
    for item in text.split(","):
        name, _, number = (part.strip() for part in item.rpartition("="))
        try:
            ratio = float(number)
        except ValueError:
            raise InputError(
                f"--compression: {item!r} is no number; write like 32,late=1"
            ) from None
        if ratios.setdefault(name, ratio) != ratio and ratio > 0:
            raise InputError(f"--compression: {name or 'all methods'}: given two values")
    return ratios

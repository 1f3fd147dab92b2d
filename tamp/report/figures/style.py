"""One look for every figure, with no pyplot and no change to matplotlib's global settings."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, YELLOW, BLACK = "#E69F00", "#56B4E9", "#F0E442", "#000000"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, YELLOW)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")  # so that colour is never the only cue
GREY = "#6B7280"


def plain(text: str) -> str:
    """Make a user's text safe for a title or legend."""
    shown = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def new_figure(width_in: float = 5.0, height_in: float = 3.6) -> Figure:
    figure = Figure(figsize=(width_in, height_in), layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes) -> Axes:
    """Give a chart its light grid and open frame."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E5E7EB", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    return axes


def file_format(path: str | PathLike[str]) -> str:
    """The ending of a figure's file. Call it early, so that a wrong name costs no work."""
    if (ending := Path(path).suffix[1:]).lower() not in ("png", "pdf", "svg"):
        raise InputError(f"{path}: a picture's name must end in .png, .pdf or .svg")
    return ending


def save(
    figure: Figure, stem: Path, formats: Sequence[str] = ("png",), *, dpi: int = 150
) -> list[Path]:
    """Write a figure atomically."""
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in formats]
    for path, kind in zip(paths, formats, strict=True):
        with atomic_path(path) as temporary:
            temporary.write_bytes(render(figure, kind, dpi=dpi))
    return paths


def render(figure: Figure, kind: str = "png", *, dpi: int = 150) -> bytes:
    """A figure's file, in memory."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            _add_fallback_fonts(text)
    undated = {"CreationDate": None} if kind == "pdf" else None  # same data, same bytes
    file = io.BytesIO()
    # Publishers refuse matplotlib's default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter
        figure.savefig(file, format=kind, dpi=dpi, metadata=undated)
    return file.getvalue()


def _add_fallback_fonts(text: Text) -> None:
    """Draw letters that the usual font lacks, such as Chinese ones, in any font that has them."""
    usual_font = font_manager.findfont(text.get_fontproperties())
    lacking = _lacking(usual_font, text.get_text().replace("\n", ""))
    # Not matplotlib's own list of fonts, which misses those installed since it was made.
    for path in sorted(font_manager.findSystemFonts()) if lacking else ():
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps only
            if (rest := _lacking(path, lacking)) != lacking:
                font_manager.fontManager.addfont(path)
                family = font_manager.get_font(path).family_name
                text.set_fontfamily([*text.get_fontfamily(), family])
                lacking = rest
    if lacking:
        warn(
            "some names are drawn as empty boxes, since no installed font has their letters. "
            "Install one that does, such as Noto Sans CJK for Chinese"
        )


def _lacking(font_path: str, letters: str) -> str:
    font = font_manager.get_font(font_path)
    return "".join(letter for letter in letters if not font.get_char_index(ord(letter)))

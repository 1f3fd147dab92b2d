"""A sweep over one key in words and tables: for LaTeX with booktabs, and for a terminal."""

import math
import re
import unicodedata
from functools import partial

import numpy as np
import pandas as pd

from tamp._text import text_table
from tamp.scheduler.experiments.key_sweep import KeySweep, Target, is_number
from tamp.scheduler.text import with_interval

_LABELS = {
    "regions": "Number of regions",
    "capacity": "Capacity (tasks at once)",
    "rate_mbps": "Rate (Mbit/s)",
    "rate_mbps.highest": "Top rate (Mbit/s)",
    "trace_mean_mbps": "Mean rate (Mbit/s)",
    "budget_mb": "Budget (Mb per slot)",
    "volume_mb": "Fixed volume (Mb)",
    "compression": "Compression ratio",
    "scan_rate_hz": "Scan rate (Hz)",
    "coherence_s": "Coherence time (s)",
    "extraction_ms": "Extraction delay (ms)",
    "detection_ms": "Detection delay (ms)",
}
_SPECIAL = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "ß": r"\ss{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*`"},  # these would join what stands before them
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_IN_ONE_COLUMN, _IN_TWO_COLUMNS = 3, 6  # columns of figures


def key_label(key: str) -> str:
    """A key's name for an axis or a table's head."""
    return _LABELS.get(key, key.removeprefix("policy."))


def ap_label(sweep: KeySweep) -> str:
    """Which AP a sweep shows."""
    replay = sweep.protocol.get("replay")
    label = f"Replayed AP@{replay['iou']:g}" if replay else "Simulated mean AP"
    return f"{label} (synthetic)" if sweep.protocol["synthetic"] else label


def escaped(text: str) -> str:
    """Text as pdfLaTeX prints it with no further package; any other letter by its code point."""

    def letter(character: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character.isascii():
            return _SPECIAL.get(character, character if character.isprintable() else " ")
        if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMI)(\w+)", unicodedata.name(character, ""))
        if greek and "α" <= character <= "ω":
            return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
        return _SPECIAL.get(character, f"(U+{ord(character):04X})")

    return "".join(map(letter, unicodedata.normalize("NFC", text))).replace("--", "-{}-{}")


def sweep_latex(sweep: KeySweep) -> str:
    """A float with the AP and the leads. The fewer of policies and values head the columns."""
    rows, ap = sweep.results, sweep.ap_column
    best = rows[ap] == rows.groupby("x")[ap].transform("max")
    cells = pd.DataFrame({"x": rows["x"].map(_shown).map(escaped)})
    cells["policy"] = rows["policy"].map(escaped)
    cells["ap"] = [*map(_cell, rows[ap], rows[f"{ap}_ci95"], best)]
    cells["lead"] = [*map(partial(_cell, best=False, sign="+"), rows["lead"], rows["lead_ci95"])]
    cells.loc[rows["policy"] == rows["against"], "lead"] = "--"
    down, across = sorted(("x", "policy"), key=lambda name: -cells[name].nunique())
    key, heads = escaped(key_label(sweep.key)), cells[across].unique().tolist()
    titles = {"ap": escaped(ap_label(sweep)), "lead": f"Lead over {escaped(_rival(sweep))}"}
    if cells["policy"].nunique() == 1:
        del titles["lead"]
    letters = max(map(len, cells[down])) + sum(max(len(head), 12) for head in heads)
    kind = "table" if len(heads) <= _IN_ONE_COLUMN and letters <= 52 else "table*"
    about = escaped(f"{_seeds(sweep)}. {sweep.protocol['assumptions']}")
    lines = [
        r"% Needs \usepackage{booktabs}.",
        f"\\begin{{{kind}}}[t]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        f"\\caption{{{titles['ap']} by {key[:1].lower()}{key[1:]}. {about}.}}\\smallskip",
        f"\\label{{tab:{re.sub(r'[^A-Za-z0-9]+', '-', sweep.key)}}}",
    ]
    for block in np.array_split(heads, math.ceil(len(heads) / _IN_TWO_COLUMNS)):
        shown = block.tolist()
        lines += [f"\\begin{{tabular}}{{l{len(shown) * 'r'}}}", r"\toprule"]
        if across == "x":
            lines.append(f" & \\multicolumn{{{len(shown)}}}{{c}}{{{key}}} \\\\")
        corner = "Policy" if across == "x" else key.partition(" (t")[0]
        lines.append(" & ".join([corner, *shown]) + r" \\")
        for figure, title in titles.items():
            lines.append(rf"\midrule\multicolumn{{{len(shown) + 1}}}{{l}}{{\emph{{{title}}}}} \\")
            for name, row in cells[cells[across].isin(shown)].groupby(down, sort=False):
                lines.append(" & ".join([str(name), *row[figure]]) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return "\n".join([*lines, f"\\end{{{kind}}}", ""])


def sweep_text(sweep: KeySweep) -> str:
    """The assumptions, the table and the targets, for a terminal."""
    ap, rival = sweep.ap_column, _rival(sweep)
    last = "worst_region_ap" if ap == "mean_ap" else "mean_ap"
    title = "worst region" if ap == "mean_ap" else "simulated"
    table = [[sweep.key, "policy", ap_label(sweep), f"lead over {rival}", title]]
    for row in sweep.results.to_dict("records"):
        lead = with_interval(row["lead"], row["lead_ci95"], "+")
        volume = "" if pd.isna(row["volume_mb"]) else f" at {row['volume_mb']:g} Mb"
        shown = with_interval(row[ap], row[f"{ap}_ci95"])
        cells = [_shown(row["x"]), row["policy"] + volume, shown]
        table.append([*cells, "" if row["policy"] == row["against"] else lead, f"{row[last]:.4f}"])
    lines = [sweep.protocol["assumptions"], _seeds(sweep), text_table(table)]
    if sweep.targets:
        answers = ([target.policy, _answer(target, sweep.key)] for target in sweep.targets)
        lines += [f"For an AP of {sweep.protocol['target_ap']:g}:", text_table(answers)]
    return "\n".join(lines)


def _answer(target: Target, key: str) -> str:
    if target.value is None:
        return f"out of reach: the best is {target.best_ap:.4f}, at {key} = {target.best_value:g}"
    if target.status != "reached":
        further = "under" if target.side == "at least" else "over"
        return f"{target.status}; try values {further} {target.value:g}"
    low, high = ("beyond the sweep" if end is None else f"{end:.4g}" for end in target[4:6])
    return f"{key} {target.side} {target.value:.4g} (interval: {low} to {high})"


def _seeds(sweep: KeySweep) -> str:
    if (seeds := sweep.protocol["seeds"]) == 1:
        return "One seed"
    return f"Means over {seeds} seeds with 95% intervals, paired by seed for leads"


def _rival(sweep: KeySweep) -> str:
    names = sweep.results["against"].unique()
    return str(names[0]) if len(names) == 1 else "the best baseline"


def _shown(x: object) -> str:
    return f"{x:.12g}" if is_number(x) else str(x)


def _cell(mean: float, half_width: float, best: bool, sign: str = "") -> str:
    text = f"\\mathbf{{{mean:.3f}}}" if best else f"{mean:{sign}.3f}"
    interval = "" if pd.isna(half_width) else f"{{\\scriptstyle\\,\\pm {half_width:.3f}}}"
    return f"${text}{interval}$"

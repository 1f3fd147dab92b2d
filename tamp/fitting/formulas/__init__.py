"""The parametric penalty models, and how one is found by its name."""

from collections.abc import Callable
from typing import TypeVar

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._user_code import load_file, loaded_files, lookup
from tamp.fitting.formulas.base import Formula, as_formula
from tamp.fitting.formulas.dual_exponential import DUAL_EXPONENTIAL
from tamp.fitting.formulas.sigmoid_exponential import SIGMOID_EXPONENTIAL
from tamp.fitting.formulas.sigmoid_hill import SIGMOID_HILL

MONOTONE_TABLE, BEST = "monotone-table", "best"
FORMULAS: dict[str, Formula] = {
    formula.name: formula for formula in (DUAL_EXPONENTIAL, SIGMOID_EXPONENTIAL, SIGMOID_HILL)
}
BUILT_IN = (*FORMULAS, MONOTONE_TABLE)

_Given = TypeVar("_Given", bound=Formula | Callable[..., Floats])


def register_formula(formula: _Given) -> _Given:
    """Add a formula of your own, for `--model`, `best`, model files and the simulator.

    Args:
        formula: A `Formula`, or a function of the arrays `aoi_s` and `log2_bytes` and of its
            parameters, which are never negative. The search starts around their defaults, and
            ends at 1000 times those. The first line of its docstring is shown as the equation.

    Returns:
        Its argument, so that it serves as a decorator.

    Example:
        >>> @register_formula
        ... def hyperbola(aoi_s, log2_bytes, top=0.04, rate=2.0):
        ...     return top * log2_bytes / (1 + rate * aoi_s)
    """
    own = _own(formula)
    FORMULAS[own.name] = own
    return formula


def find_formula(name: str) -> Formula:
    """The formula of that name: registered, or defined in a file that the user has loaded."""
    if name in FORMULAS:
        return FORMULAS[name]
    for file in reversed(loaded_files()):
        for key, value in vars(load_file(file)).items():
            if name == (value.name if isinstance(value, Formula) else key):
                return _own(value)
    known = (*FORMULAS, MONOTONE_TABLE)
    raise InputError(
        f"model: {name!r} is not one of {', '.join(known)}{suggestion(name, known)}. If it is a "
        "formula of your own, add --load FILE.py, or call register_formula first"
    )


def asked_formula(text: str) -> Formula:
    """The formula that an option names, which unlike a stored name may be `FILE.py:NAME`."""
    return _own(lookup(FORMULAS, text, "model")) if ".py" in text else find_formula(text)


def _own(given: Formula | Callable[..., Floats]) -> Formula:
    formula = as_formula(given)
    if formula.name in (*BUILT_IN, BEST):
        raise InputError(f"formula {formula.name}: that name is built in; choose another")
    return formula

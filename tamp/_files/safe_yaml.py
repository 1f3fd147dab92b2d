"""YAML as OpenCOOD writes it: pickled numpy values are decoded as data, and nothing is run."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml
from yaml.constructor import ConstructorError

from tamp._errors import InputError

MAX_VALUES = 2_000_000  # with every alias counted at the size of what it stands for

if TYPE_CHECKING:
    _Base = yaml.SafeLoader
else:
    _Base = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

_PYTHON = "tag:yaml.org,2002:python/"
_NUMBER_TYPE = re.compile(r"b1|[iu][1248]|f[248]")


def parse_yaml(content: bytes, path: str | Path, *, max_depth: int) -> Any:
    """The plain data of one YAML document."""
    try:
        _check_size(content, max_depth)
        return yaml.load(content, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        cause = " ".join(filter(None, (error.context, error.problem)))
        if mark and b"\t" in b"".join(content.split(b"\n")[mark.line : mark.line + 1]):
            cause += "; YAML is indented with spaces, not tabs"
        raise InputError(f"{path}: {place}not usable YAML: {cause}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, RecursionError) as error:
        # PyYAML lets these through for such values as `!!bool maybe` or the date 2024-13-01.
        raise InputError(f"{path}: not usable YAML: {' '.join(str(error).split())}") from None


def _check_size(content: bytes, max_depth: int) -> None:
    """Refuse from the event stream, before the recursive loader sees the document."""
    sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    values = 0
    for event in yaml.parse(content, _Base):
        problem = None
        if isinstance(event, yaml.ScalarEvent):
            values += 1
            sizes[event.anchor] = 1 + len(event.value) // 100
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, values))
            values += 1
            if len(open_collections) > max_depth:
                problem = f"nested deeper than the limit of {max_depth} levels"
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before = open_collections.pop()
            sizes[anchor] = values - values_before
        elif isinstance(event, yaml.AliasEvent):
            values += sizes.get(event.anchor, 0)
            if event.anchor not in sizes:
                problem = f"the alias *{event.anchor} is undefined or contains itself"
        if values > MAX_VALUES:
            problem = f"more than the limit of {MAX_VALUES:,} values, aliases expanded"
        if problem:
            raise ConstructorError(problem=problem, problem_mark=event.start_mark)


class _Loader(_Base):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        if isinstance(node, yaml.MappingNode):
            self._refuse_repeated_keys(node)
        return super().construct_mapping(node, deep)

    def _refuse_repeated_keys(self, node: yaml.MappingNode) -> None:
        seen: dict[tuple[str, str], yaml.Node] = {}
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                first = seen.setdefault((key.tag, key.value), value)
                if first is not value and _spelling(first) != _spelling(value):
                    raise _fault(key, f"the key {key.value!r} is given twice, with two values")


def _spelling(node: Any) -> object:
    if isinstance(node, yaml.ScalarNode):
        return node.value
    return [_spelling(part) for part in (node if isinstance(node, tuple) else node.value)]


def _fault(node: yaml.Node, problem: str) -> ConstructorError:
    return ConstructorError(problem=problem, problem_mark=node.start_mark)


def _call(loader: _Loader, node: yaml.Node) -> tuple[Any, Any]:
    """The arguments and the state of a pickled call."""
    if isinstance(node, yaml.SequenceNode):
        return loader.construct_sequence(node, deep=True), None
    if not isinstance(node, yaml.MappingNode):
        raise ValueError("expected arguments")
    parts = loader.construct_mapping(node, deep=True)
    return parts.get("args"), parts.get("state")


def _python_object(loader: _Loader, suffix: str, node: yaml.Node) -> Any:
    name = suffix.replace("numpy._core.", "numpy.core.")
    try:
        if name == "tuple":
            return _call(loader, node)[0]
        if name == "name:numpy.ndarray":
            return "numpy.ndarray"
        if name == "object/apply:collections.OrderedDict":
            return dict(*_call(loader, node)[0])
        if name == "object/apply:numpy.dtype":
            (code, *_), (_, byte_order, *_) = _call(loader, node)
            return _number_type(f"{byte_order}{code}").str
        if name == "object/apply:numpy.core.multiarray.scalar":
            code, raw = _call(loader, node)[0]
            return np.frombuffer(raw, _number_type(code)).item()
        if name == "object/apply:numpy.core.multiarray._reconstruct":
            _, shape, code, fortran, raw = _call(loader, node)[1]
            if np.prod([max(size, 1) for size in shape], dtype=float) > MAX_VALUES:
                raise ValueError("the array is too large")
            values = np.frombuffer(raw, _number_type(code))
            return values.reshape(shape, order="F" if fortran else "C").tolist()
    except (TypeError, ValueError, OverflowError) as error:
        raise _fault(node, f"a damaged !!python/{suffix} value ({error})") from None
    raise _fault(node, f"the tag !!python/{suffix} is not plain data, and tamp runs no pickles")


def _number_type(code: str) -> np.dtype[Any]:
    if code[:1] not in ("<", ">", "|", "=") or not _NUMBER_TYPE.fullmatch(code[1:]):
        raise ValueError(f"{code!r} is not a type of number")
    return np.dtype(code)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    # YAML 1.1 reads 010 as eight, which nobody who pads a number means.
    padded = re.fullmatch(r"[-+]?0\d+", node.value)
    return int(node.value) if padded else loader.construct_yaml_int(node)


yaml.add_multi_constructor(_PYTHON, _python_object, _Loader)
_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
# YAML 1.1 wants a dot and a sign in 1e-3; OpenCOOD's loader and people do not.
yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
    _Loader,
    type("_UnusedDumper", (yaml.SafeDumper,), {}),  # or PyYAML would change its global dumper
)

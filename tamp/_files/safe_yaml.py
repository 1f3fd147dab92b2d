"""YAML as OpenCOOD writes it: pickled numpy values are decoded as data, and nothing is run.

Values are built straight from the parser's events. PyYAML's own loader recurses without limit
(its C version crashes), knows no bound on aliases, and is several times slower.
"""

import base64
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tamp._errors import InputError
from tamp._files.documents import MAX_DEPTH
from tamp._files.text import read_utf8

MAX_YAML_BYTES = 16 * 2**20
MAX_VALUES = 2_000_000  # with every alias counted at the size of what it stands for

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_STANDARD = "tag:yaml.org,2002:"
_SCALAR_TAGS = ("null", "bool", "int", "float")
_NUMBER_TYPE = re.compile(r"[<>|=](b1|[iu][1248]|f[248])")
# YAML 1.1 takes 1e-3 for text and 010 for eight, which nobody who types them means.
_INTEGER = re.compile(r"[-+]?[0-9]+")
_FLOAT = re.compile(r"[-+]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][-+]?[0-9]+)?")
_MAX_NUMBER_LENGTH = 400


@dataclass(slots=True)
class _Collection:
    start: Any  # the event that opened it
    values_before: int
    items: list[Any] = field(default_factory=list)  # of a mapping: key, value, key, value, ...


def read_yaml(path: str | Path, part: bytes | None = None) -> Any:
    """Parse a file's one document, or a `part` of the file that has been read already."""
    content = part or read_utf8(path, max_bytes=MAX_YAML_BYTES).replace("\u00a0".encode(), b" ")
    try:
        return _build(_Parser(content))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        cause = " ".join(filter(None, (error.context, error.problem)))
        if "nesting depth" in cause:  # libyaml looks ahead, and can meet its own limit first
            cause = f"nested deeper than the limit of {MAX_DEPTH} levels"
        if mark and b"\t" in b"".join(content.split(b"\n")[mark.line : mark.line + 1]):
            cause += "; YAML is indented with spaces, not tabs"
        raise InputError(f"{path}: {place}not usable YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not usable YAML: {str(error).splitlines()[0]}") from None


def _build(parser: Any) -> Any:
    stack = [_Collection(None, 0)]  # its first entry collects the documents
    anchors: dict[str, tuple[Any, int]] = {}
    values = 0
    while event := parser.get_event():
        kind, values_before = type(event), values
        try:
            if kind is yaml.ScalarEvent:
                value = _scalar(parser, event)
                values += 1 + len(event.value) // 100
            elif kind is yaml.AliasEvent:
                if event.anchor not in anchors:
                    raise ValueError(f"the alias *{event.anchor} is undefined or contains itself")
                value, size = anchors[event.anchor]
                values += size
            elif kind is yaml.SequenceStartEvent or kind is yaml.MappingStartEvent:
                if len(stack) > MAX_DEPTH:
                    raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} levels")
                stack.append(_Collection(event, values))
                values += 1
                continue
            elif kind is yaml.SequenceEndEvent or kind is yaml.MappingEndEvent:
                done = stack.pop()
                event, values_before = done.start, done.values_before
                value = done.items if kind is yaml.SequenceEndEvent else _mapping(done.items)
                if event.tag:
                    value = _tagged(event.tag, value)
                if isinstance(value, np.ndarray):
                    value, values = value.tolist(), values + value.size
            else:
                continue
            if values > MAX_VALUES:
                raise ValueError(f"more than the limit of {MAX_VALUES:,} values, aliases expanded")
            if len(stack) == 1 and stack[0].items and value is not None:
                raise ValueError("a second document; the file must hold one")
        except ValueError as error:
            raise yaml.MarkedYAMLError(problem=str(error), problem_mark=event.start_mark) from None
        if event.anchor:
            anchors[event.anchor] = value, values - values_before
        stack[-1].items.append(value)
    return stack[0].items[0] if stack[0].items else None


def _scalar(parser: Any, event: Any) -> Any:
    text, tag = event.value, event.tag
    if tag is None:
        if not event.implicit[0] or len(text) > _MAX_NUMBER_LENGTH:  # quoted
            return text
        if _FLOAT.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        tag = parser.resolve(yaml.ScalarNode, text, event.implicit)
    name = tag.removeprefix(_STANDARD)
    if name == "binary":
        return base64.b64decode(text)
    if name in _SCALAR_TAGS:
        try:
            node = yaml.ScalarNode(tag, text[:_MAX_NUMBER_LENGTH])
            return parser.yaml_constructors[tag](parser, node)
        except LookupError:
            raise ValueError(f"{text[:40]!r} is not a !!{name}") from None
    if event.tag is None or name in ("!", "str", "python/name:numpy.ndarray"):
        return text  # dates stay text
    raise _refusal(tag)


def _mapping(items: list[Any]) -> dict[Any, Any]:
    result: dict[Any, Any] = {}
    inherited: dict[Any, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if isinstance(key, (list, dict)):
            raise ValueError("a key must be a name or a number")
        if key == "<<":
            for source in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise ValueError("<< merges only mappings")
                inherited |= source
        elif result.setdefault(key, value) is not value and result[key] != value:
            raise ValueError(f"the key {key!r} is given twice in this block, with two values")
    return inherited | result if inherited else result


def _tagged(tag: str, content: Any) -> Any:
    name = tag.removeprefix(_STANDARD).replace("numpy._core.", "numpy.core.")
    if name in ("seq", "map", "python/tuple"):
        return content
    call = name.removeprefix("python/object/apply:")
    parts = content if isinstance(content, dict) else {"args": content}
    try:
        if call == "collections.OrderedDict":
            return dict(*parts["args"])
        if call == "numpy.dtype":
            return _number_type(parts["state"][1] + parts["args"][0])
        if call == "numpy.core.multiarray.scalar":
            code, raw = parts["args"]
            return np.frombuffer(raw, _number_type(code)).item()
        if call == "numpy.core.multiarray._reconstruct":
            _, shape, code, fortran, raw = parts["state"]
            if math.prod(max(size, 1) for size in shape) > MAX_VALUES or 0 in shape[1:]:
                raise ValueError("its shape is not plausible")
            flat = np.frombuffer(raw, _number_type(code))
            return flat.reshape(shape, order="F" if fortran else "C")
    except (TypeError, ValueError, LookupError, OverflowError) as error:
        raise ValueError(f"a damaged {call} value ({error})") from None
    raise _refusal(tag)


def _number_type(code: str) -> str:
    if not _NUMBER_TYPE.fullmatch(code):
        raise ValueError(f"{code[:20]!r} is not a type of number")
    return code


def _refusal(tag: str) -> ValueError:
    shown = tag.replace(_STANDARD, "!!")[:100]
    return ValueError(f"the tag {shown} is not plain data, and tamp runs no code from a file")

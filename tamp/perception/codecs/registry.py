"""The codecs by name."""

from typing import TypeVar

from tamp.perception.codecs.base import Codec, Float32
from tamp.perception.codecs.transform import Transform
from tamp.perception.extension import find, register
from tamp.perception.levels import BOXES

CODECS: dict[str, type[Codec]] = {codec.name: codec for codec in (Float32, Transform)}
_Codec = TypeVar("_Codec", bound=type[Codec])


def register_codec(codec: _Codec) -> _Codec:
    """Make a codec of your own known to `--codec`. This also serves as a class decorator.

    Args:
        codec: A subclass of `Codec` with a `name` of its own.

    Returns:
        The same class.
    """
    register(CODECS, codec, Codec, reserved=[BOXES])
    return codec


def find_codec(text: str | None) -> type[Codec] | None:
    """The codec of features that `--codec` names; None for none, and for `boxes`."""
    if text is None or text == BOXES:
        return None
    return find(CODECS | {BOXES: Float32}, text, Codec, "--codec")

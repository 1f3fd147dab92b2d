"""A message: its header, and its cells' positions or its boxes. See docs/messages.md."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp.perception.levels import Level

VERSION = 1
MAX_SENSORS = 32  # a receiver makes a map for each, so a header must not ask for more
_MAGIC = 0xA7
_HEADER = struct.Struct("<BB4sBB")  # magic, version, link, sensor, sensors
_CHECKSUM = struct.Struct("<I")
_MOST_BOXES = 1000  # as many as enter NMS
_BOX_BYTES = 32  # a box and its score, in float32
EMPTY_BYTES = _HEADER.size + _CHECKSUM.size


@dataclass(frozen=True)
class Message:
    """All that passes from one sender to the receiver in one frame.

    Attributes:
        payload: The bytes on the link, header included. Their number is the sender's volume.
    """

    payload: bytes = field(repr=False)

    @property
    def sensor(self) -> int:
        """The sender's index in its frame, from the header."""
        return open_message(self).sensor


@dataclass(frozen=True)
class Content:
    """What a payload holds."""

    link_id: bytes  # four bytes that stand for the weights, the codec and its calibration
    sensor: int
    sensors: int  # in the frame, the receiver included
    body: bytes  # empty if the sender has nothing to say

    def sealed(self) -> Message:
        """Add the header and the checksum."""
        if self.sensors > MAX_SENSORS:
            raise InputError(f"a frame has {self.sensors} sensors; messages allow {MAX_SENSORS}")
        data = _HEADER.pack(_MAGIC, VERSION, self.link_id, self.sensor, self.sensors) + self.body
        return Message(data + _CHECKSUM.pack(zlib.crc32(data)))


def open_message(message: Message) -> Content:
    """Check a payload's header and checksum, and take them off."""
    payload = bytes(message.payload)
    if len(payload) < EMPTY_BYTES:
        raise InputError(f"message: cut short; {len(payload)} bytes do not hold a header")
    magic, version, *address = _HEADER.unpack_from(payload)
    data, checksum = payload[: -_CHECKSUM.size], payload[-_CHECKSUM.size :]
    if magic != _MAGIC:
        raise InputError("message: these bytes are not a tamp message")
    if _CHECKSUM.pack(zlib.crc32(data)) != checksum:
        raise InputError("message: cut short or damaged; its checksum does not match")
    if version != VERSION:
        raise InputError(f"message: has version {version}, and this tamp reads {VERSION}; upgrade")
    link_id, sensor, sensors = address
    if not sensor < sensors <= MAX_SENSORS:
        raise InputError(f"message: damaged; it claims to come from sensor {sensor} of {sensors}")
    return Content(link_id, sensor, sensors, data[_HEADER.size :])


def open_messages(
    messages: Sequence[Message], link_id: bytes, first_sender: int, sensors: int
) -> tuple[dict[int, bytes], int]:
    """Each sender's body, and the number of sensors, which is `sensors` if nobody says."""
    contents = [open_message(message) for message in messages]
    if any(content.link_id != link_id for content in contents):
        raise InputError("message: was made with other weights, another codec or calibration")
    sensors = contents[0].sensors if contents else sensors
    for content in contents:
        if content.sensors != sensors or content.sensor < first_sender:
            raise InputError(
                f"message: comes from sensor {content.sensor} of {content.sensors}, but this "
                f"receiver listens to sensors {first_sender} to {sensors - 1}"
            )
    bodies = {content.sensor: content.body for content in contents}
    if len(bodies) < len(contents):
        raise InputError("message: two come from one sensor; give those of one frame and level")
    return bodies, sensors


def pack_cells(mask: Bools) -> bytes:
    """A mask (y, x) as a quadtree: four bits for each square that holds a cell, coarsest first."""
    side = 2 ** _depth(mask.shape)
    grid, nodes = np.zeros((side, side), bool), []
    grid[: mask.shape[0], : mask.shape[1]] = mask
    while side := side // 2:
        quarters = np.stack([grid[y::2, x::2] for y in (0, 1) for x in (0, 1)], 2)
        grid = quarters.view(np.uint32)[..., 0] != 0
        nodes.append(quarters[grid])
    return np.packbits(np.concatenate(nodes[::-1])).tobytes()


def unpack_cells(data: bytes, size: tuple[int, int]) -> tuple[Bools, bytes]:
    """The mask that `pack_cells` wrote at the start of `data`, and the bytes after it."""
    depth = _depth(size)
    bits, used = np.unpackbits(np.frombuffer(data[: 4**depth], np.uint8)).view(bool), 0
    grid = np.ones((1, 1), bool)
    for _ in range(depth):
        y, x = np.nonzero(grid)
        quarters, used = bits[used : used + 4 * len(y)], used + 4 * len(y)
        if used > len(bits):
            raise ValueError("its positions end early")
        grid = np.zeros((2 * len(grid),) * 2, bool)
        grid.reshape(len(grid) // 2, 2, -1, 2)[y, :, x] = quarters.reshape(-1, 2, 2)
    mask = grid[: size[0], : size[1]]
    if not 0 < np.count_nonzero(mask) == np.count_nonzero(grid):
        raise ValueError("its positions lie outside the map")
    return mask, data[-(-used // 8) :]


def pixel_weights(mask: Bools, size: tuple[int, ...]) -> NDArray[np.float32]:
    """A mask resized bilinearly, as fusion does, but in integers, so that all machines agree."""
    (rows, row_shares, row_unit), (columns, shares, unit) = map(_between, mask.shape, size)
    # Most rows and columns are empty.
    y = np.flatnonzero(np.asarray(mask.any(1))[rows].any(0))
    x = np.flatnonzero(np.asarray(mask.any(0))[columns].any(0))
    span, weights = slice(x[0], x[-1] + 1) if len(x) else slice(0), np.zeros(size[:2], np.float32)
    lines = mask.take(columns[0, span], 1) * shares[0, span]
    lines += mask.take(columns[1, span], 1) * shares[1, span]
    sums = lines[rows[0, y]] * row_shares[0, y, None] + lines[rows[1, y]] * row_shares[1, y, None]
    weights[y, span] = sums / np.float32(row_unit * unit)
    return weights


@cache
def _between(cells: int, pixels: int) -> tuple[Ints, NDArray[np.float32], int]:
    """The two cells (2, pixel) around each pixel of an axis, their shares, and the shares' sum."""
    centres = ((2 * np.arange(pixels) + 1) * cells - pixels).clip(min=0)
    before, share = np.divmod(centres, 2 * pixels)
    shares = np.array([2 * pixels - share, share], np.float32)  # whole numbers, held exactly
    return np.array([before, before + 1]).clip(max=cells - 1), shares, 2 * pixels


def encode_boxes(found: Mapping[int, tuple[Floats, Floats]], level: Level) -> dict[int, bytes]:
    """Each sender's boxes above the threshold, or the best of all that fit the volume."""
    rows = {sensor: np.column_stack(own).astype("<f4") for sensor, own in found.items()}
    if level.threshold is not None or not rows:
        floor = level.threshold or 0
        return {sensor: own[own[:, 7] > floor].tobytes() for sensor, own in rows.items()}
    room_bytes = level.volume_bytes - EMPTY_BYTES * len(rows)
    if room_bytes < 0:
        return {}
    sensors = np.concatenate([np.full(len(own), sensor) for sensor, own in rows.items()])
    pool = np.concatenate(list(rows.values()))
    best = np.argsort(-pool[:, 7], kind="stable")[: room_bytes // _BOX_BYTES]
    return {sensor: pool[best[sensors[best] == sensor]].tobytes() for sensor in rows}


def decode_boxes(body: bytes) -> tuple[Floats, Floats]:
    """Undo `encode_boxes` for one sender."""
    if len(body) % _BOX_BYTES == 0 and len(body) <= _MOST_BOXES * _BOX_BYTES:
        rows = np.frombuffer(body, "<f4").reshape(-1, 8)
        if np.isfinite(rows).all() and (rows[:, 3:6] >= 0).all():
            return rows[:, :7].astype(np.float64), rows[:, 7].astype(np.float64)
    raise InputError("message: damaged; it does not hold boxes")


def _depth(size: tuple[int, ...]) -> int:
    return max((max(size) - 1).bit_length(), 1)

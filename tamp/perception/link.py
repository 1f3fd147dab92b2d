"""Messages from senders to receiver: chosen, coded and decoded. See docs/messages.md."""

import hashlib
import math
import struct
import zlib
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors import numpy as safe_arrays
from torch import Tensor

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp._jit import jit
from tamp.perception.codecs.base import CalibrationSample, Codec, Weights
from tamp.perception.codecs.registry import find_codec
from tamp.perception.devices import resolve_device
from tamp.perception.levels import Detections, DetectorSettings, Level
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.selection import first_sender, rank_cells, select_cells

VERSION = 1
MAX_SENSORS = 32  # a receiver makes a map for each, so a header must not ask for more
_MAGIC = 0xA7
_HEADER = struct.Struct("<BB4sBB")  # magic, version, link, sensor, sensors
_CHECKSUM = struct.Struct("<I")
_MOST_BOXES = 1000  # as many as enter NMS
_BOX_BYTES = 32  # a box and its score, in float32
EMPTY_BYTES = _HEADER.size + _CHECKSUM.size
BoxesBySensor = dict[int, tuple[Floats, Floats]]  # boxes (N, 7) and scores (N,)
_CALIBRATION = struct.Struct("<16sB8sI")  # magic, version, weights and codec, checksum
_CALIBRATION_MAGIC, _CALIBRATION_VERSION = b"tamp-calibration", 1
_STEP = struct.Struct("<e")
# Fine steps are wasted where much is not sent at all, so a step goes with the root of what a level
# leaves out. They are few, so that neighbouring levels decode to equal values, and share work.
_STEPS = 2 ** np.arange(1, -2.5, -0.5)
_MOST_LEFT_OUT = _STEPS[:-1] * _STEPS[1:] / 16  # for each step but the coarsest
_CLOSE_ENOUGH = 0.98  # of a volume: the search for more cells stops here
_without_boxes = partial(Detections, np.empty((0, 7)), np.empty(0))


@dataclass(frozen=True)
class Message:
    """All that passes from one sender to the receiver in one frame."""

    payload: bytes = field(repr=False)  # header included; its length is the sender's volume


@dataclass(frozen=True)
class Received:
    """What has reached the receiver, at each of several levels."""

    masks: Tensor  # booleans (level, sender, y, x)
    whole: int  # so many of the encoding's first sensors are fused as they are, before the senders
    # For each level, flat pixels in (sender, y, x) and their float32 values (pixel, channel).
    # With no codec there are none: the senders are the encoding's other sensors.
    decoded: Sequence[tuple[Tensor, Tensor]] | None = None

    def at(self, levels: slice) -> "Received":
        """Some of the levels."""
        decoded = None if self.decoded is None else self.decoded[levels]
        return replace(self, masks=self.masks[levels], decoded=decoded)

    def pixels_and_values(self, size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """All of `decoded`, with flat pixels in (level, sender, y, x), for maps of this size."""
        assert self.decoded is not None
        stride = self.masks.shape[1] * math.prod(size)
        pixels = [own + level * stride for level, (own, _) in enumerate(self.decoded)]
        return torch.cat(pixels), torch.cat([values for _, values in self.decoded])

    def features(self, encoded: Tensor) -> Tensor:
        """(level or 1, sender, y, x, channel), given the encoding's (sensor, channel, y, x)."""
        encoded = encoded.permute(0, 2, 3, 1)
        if self.decoded is None:
            return encoded[None, self.whole :]
        pixels, values = self.pixels_and_values(encoded.shape[1:3])
        features = values.new_zeros(*self.masks.shape[:2], *encoded.shape[1:])
        features.flatten(0, 3).index_copy_(0, pixels, values)
        return features


Delivery = tuple[Received, list[Detections]]  # and each level's result, but for its boxes


class Link:
    """One checkpoint's way from senders to receiver. With no codec, cells are only counted."""

    def __init__(self, checkpoint: Checkpoint, settings: DetectorSettings, cell_bytes: int) -> None:
        self._config, self._settings = checkpoint.config, settings
        self._sent_shape, self.device = self._config.sent_shape, resolve_device(settings.device)
        self._first, self._bytes_per_cell = first_sender(settings.receiver), cell_bytes
        self._kind = find_codec(settings.codec)
        name = vars(self._kind).get("name", self._kind.__name__) if self._kind else settings.codec
        self._owner = hashlib.sha256(f"{checkpoint.sha256} {name}".encode()).digest()[:8]
        self._codec: Codec | None = None
        self.calibration = b""
        self.calibrates = self._kind is not None and any(
            "calibrate" in vars(base) for base in self._kind.__mro__ if base is not Codec
        )
        if not self.calibrates:
            self.restore(b"")

    def calibrate(self, samples: Sequence[CalibrationSample]) -> None:
        """Calibrate the codec, by way of the very bytes that the receiver gets."""
        assert self._kind is not None
        arrays = self._kind.calibrate(samples)
        data = safe_arrays.save({key: np.array(own, order="C") for key, own in arrays.items()})
        header = _CALIBRATION_MAGIC, _CALIBRATION_VERSION, self._owner, zlib.crc32(data)
        self.restore(_CALIBRATION.pack(*header) + data)

    def restore(self, calibration: bytes) -> None:
        """Take a stored calibration; no bytes for a codec that needs none."""
        data, channels = calibration[_CALIBRATION.size :], self._sent_shape[2]
        if calibration or self.calibrates:
            if not (data and calibration.startswith(_CALIBRATION_MAGIC)):
                raise InputError("calibration: these bytes are not a tamp calibration")
            _, version, owner, checksum = _CALIBRATION.unpack_from(calibration)
            if version != _CALIBRATION_VERSION:
                raise InputError(f"calibration: its version, {version}, is too new; upgrade tamp")
            if checksum != zlib.crc32(data):
                raise InputError("calibration: cut short or damaged; its checksum does not match")
            if owner != self._owner:
                raise InputError("calibration: was made for other weights or another codec")
        if self._kind is not None:
            try:
                arrays = safe_arrays.load(data) if data else {}
                self._codec = self._kind(channels, arrays, self.device)
            except (SafetensorError, KeyError, ValueError) as error:
                raise InputError(f"calibration: does not suit this codec: {error}") from error
        self.calibration = bytes(calibration)
        # Cells mean other places in another range. The first messages did not state theirs.
        area = repr((self._config.range_m, self._config.pillar_m)).encode() if self._kind else b""
        hashes = (hashlib.sha256(self._owner + calibration + own) for own in (area, b""))
        self._ids = [own.digest()[:4] for own in hashes]

    def seal(self, bodies: dict[int, bytes], sensors: int) -> list[Message]:
        """A message for each sender's body, between a header and a checksum."""
        if bodies and sensors > MAX_SENSORS:
            raise InputError(f"a frame has {sensors} sensors; messages allow {MAX_SENSORS}")
        messages = []
        for sensor, body in bodies.items():
            data = _HEADER.pack(_MAGIC, VERSION, self._ids[0], sensor, sensors) + body
            messages.append(Message(data + _CHECKSUM.pack(zlib.crc32(data))))
        return messages

    def open(self, messages: Sequence[Message], sensors: int) -> tuple[dict[int, bytes], list[int]]:
        """Each sender's body, and the bytes from each sensor. Messages tell how many there are."""
        bodies: dict[int, bytes] = {}
        for message in messages:
            sensor, stated, body = _unseal(message, self._ids)
            sensors = sensors if bodies else stated
            if stated != sensors or sensor < self._first:
                raise InputError(
                    f"message: comes from sensor {sensor} of {stated}, but this receiver listens "
                    f"to sensors {self._first} to {sensors - 1}"
                )
            bodies[sensor] = body
        if len(bodies) < len(messages):
            raise InputError("message: two come from one sensor; give those of one frame and level")
        sizes = {sensor: len(body) + EMPTY_BYTES for sensor, body in bodies.items()}
        return bodies, [sizes.get(sensor, 0) for sensor in range(sensors)]

    def carry(
        self, features: Callable[[], Tensor], priority: Tensor, levels: Sequence[Level]
    ) -> Delivery:
        """Send and receive a frame at each level. Only a codec asks for the `features`."""
        if self._kind is not None:
            sent = self.send(features(), priority, levels)
            return self.receive(sent, len(priority))
        receiver, size = self._settings.receiver, self._bytes_per_cell
        masks, thresholds = select_cells(priority, levels, receiver, self._config, size)
        on_host = masks.cpu().numpy()
        sizes = on_host.sum((2, 3)) * size
        sizes[:, : self._first] = 0
        reached = np.maximum(thresholds.tolist(), [level.threshold or 0 for level in levels])
        results = list(map(_without_boxes, reached.tolist(), map(tuple, sizes.tolist()), on_host))
        # A receiver with no other sensor fuses with itself, under its mask of ones.
        whole = min(self._first, len(priority) - 1)
        return Received(masks[:, whole:], whole), results

    def send(
        self, features: Tensor, priority: Tensor, levels: Sequence[Level]
    ) -> list[tuple[list[Message], float]]:
        """Each level's messages and threshold, from (sensor, channel, y, x) and (sensor, y, x)."""
        pixels = features[self._first :].permute(0, 2, 3, 1).flatten(1, 2)
        senders = priority[self._first :].cpu()
        if not len(senders):
            return [([], level.threshold or 0.0) for level in levels]
        # How much of the priority above empty road the best n cells leave out, for each n.
        ranked, rank = rank_cells(senders)
        excess = (ranked.double() - ranked[len(ranked) // 2]).clamp(min=0).numpy() ** 2
        left_out = np.append(excess[::-1].cumsum()[::-1], 0) / max(excess.sum(), 1e-300)
        fewest_cells = np.searchsorted(-left_out, -_MOST_LEFT_OUT).tolist()  # for those steps
        starts = list(zip(fewest_cells, _STEPS[1:], strict=True))
        fixed_step = self._settings.codec_step if self._kind and self._kind.has_step else 1.0

        def messages(cells: int, step: float) -> list[Message]:
            bodies = map(partial(self.encode, step=step), pixels, rank.numpy() < cells)
            return self.seal(dict(enumerate(bodies, self._first)), len(priority))

        def at(level: Level) -> tuple[list[Message], float]:
            if level.threshold is not None:
                cells = int((ranked > (level.threshold or -math.inf)).sum())
                step = fixed_step or _STEPS[bisect(fewest_cells, cells)]
                return messages(cells, step), level.threshold
            budget = level.volume_bytes
            step = fixed_step or _STEPS[bisect(starts, budget, key=lambda s: _size(messages(*s)))]
            cells, sent = _most_that_fit(partial(messages, step=step), len(ranked), budget)
            return sent, float(ranked[cells]) if cells < len(ranked) else 0.0

        return list(map(at, levels))

    def receive(self, sent: Sequence[tuple[Sequence[Message], float]], sensors: int) -> Delivery:
        """Decode each level's messages. A sensor with no message is silent."""
        rows, columns, channels = self._sent_shape
        results, decoded = [], []
        for messages, threshold in sent:
            bodies, sizes = self.open(messages, sensors)
            sensors = len(sizes)
            masks = np.zeros((sensors, *self._config.cells), bool)
            pixels, values = [np.empty(0, np.int64)], [torch.empty(0, channels, device=self.device)]
            for sensor, body in sorted(bodies.items()):
                if body:
                    masks[sensor], read, own = self.decode(body)
                    pixels.append(read + (sensor - self._first) * rows * columns)
                    values.append(own)
            counted = int(np.count_nonzero(masks)) * self._bytes_per_cell
            masks[: self._first] = True
            results.append(_without_boxes(threshold, tuple(sizes), masks, counted_bytes=counted))
            on_device = torch.from_numpy(np.concatenate(pixels)).to(self.device)
            decoded.append((on_device, torch.cat(values)))
        stacked = torch.from_numpy(np.stack([result.masks for result in results])).to(self.device)
        if sensors == self._first:  # the receiver is alone
            return Received(stacked, 0), results
        return Received(stacked[:, self._first :], self._first, decoded), results

    def encode(self, pixels: Tensor, mask: Bools, step: float) -> bytes:
        """One sender's body, from all its pixels (pixel, channel) and its cells (y, x)."""
        assert self._codec is not None
        if not mask.any():
            return b""
        weights = pixel_weights(mask, self._sent_shape)
        read = torch.from_numpy(np.flatnonzero(weights > 0)).to(pixels.device)
        stated = _STEP.pack(step) if self._codec.has_step else b""
        self._codec.step = _STEP.unpack(stated)[0] if stated else 1.0
        data = self._codec.encode(pixels.index_select(0, read), weights)
        if not isinstance(data, bytes | bytearray):
            raise InputError(f"--codec {self._settings.codec}: `encode` must return bytes")
        return pack_cells(mask) + stated + data

    def decode(self, body: bytes) -> tuple[Bools, Ints, Tensor]:
        """The cells (y, x), the flat pixels that they cover, and their values (pixel, channel)."""
        assert self._codec is not None
        try:
            mask, data = unpack_cells(body, self._config.cells)
            if self._codec.has_step:
                [self._codec.step], data = _STEP.unpack_from(data), data[_STEP.size :]
                if not 0 < self._codec.step < math.inf:
                    raise ValueError(f"its step is {self._codec.step}")
            weights = pixel_weights(mask, self._sent_shape)
            read = np.flatnonzero(weights > 0)
            values = torch.as_tensor(self._codec.decode(data, weights)).float().to(self.device)
            if values.shape != (shape := (len(read), self._sent_shape[2])):
                raise ValueError(f"it gives values of shape {tuple(values.shape)}, not {shape}")
            if not math.isfinite(values.sum()):
                raise ValueError("it gives NaN or infinite values")
        except (ValueError, struct.error, zlib.error) as error:
            codec = self._settings.codec
            raise InputError(f"message: --codec {codec} cannot decode it: {error}") from error
        return mask, read, values


def _size(messages: list[Message]) -> int:
    return sum(len(message.payload) for message in messages)


def _most_that_fit(
    messages_of: Callable[[int], list[Message]], cells: int, budget: int
) -> tuple[int, list[Message]]:
    """How many of the best cells fit so many bytes, and their messages; none if no header fits."""
    low, best = 0, messages_of(0)
    if _size(best) > budget:
        return 0, []
    high, high_bytes, count = cells + 1, math.inf, min(max(budget // 16, 1), cells)
    while high - low > 1 and (_size(best) < _CLOSE_ENOUGH * budget or high > cells):
        messages = messages_of(count)
        if _size(messages) <= budget:
            low, best = count, messages
        else:
            high, high_bytes = count, _size(messages)
        if high > cells:  # later cells cost less, so aim a little beyond
            count = min(int(1.2 * low * budget / _size(best)) + 1, cells)
        else:  # interpolate, but not so near an end that the search would crawl
            share = min(max((budget - _size(best)) / (high_bytes - _size(best)), 0.1), 0.9)
            count = min(low + max(int(share * (high - low)), 1), high - 1)
    return low, best


def _unseal(message: Message, link_ids: Sequence[bytes]) -> tuple[int, int, bytes]:
    """The sender, the frame's number of sensors, and the body, if header and checksum are right."""
    payload = bytes(message.payload)
    if len(payload) < EMPTY_BYTES:
        raise InputError(f"message: cut short; {len(payload)} bytes do not hold a header")
    magic, version, stated_id, sensor, sensors = _HEADER.unpack_from(payload)
    data, checksum = payload[: -_CHECKSUM.size], payload[-_CHECKSUM.size :]
    if magic != _MAGIC:
        raise InputError("message: these bytes are not a tamp message")
    if _CHECKSUM.pack(zlib.crc32(data)) != checksum:
        raise InputError("message: cut short or damaged; its checksum does not match")
    if version != VERSION:
        raise InputError(f"message: has version {version}, and this tamp reads {VERSION}; upgrade")
    if not sensor < sensors <= MAX_SENSORS:
        raise InputError(f"message: damaged; it claims to come from sensor {sensor} of {sensors}")
    if stated_id not in link_ids:
        raise InputError(
            "message: was made with other weights, another codec or calibration, or another range"
        )
    return sensor, sensors, data[_HEADER.size :]


def pack_cells(mask: Bools) -> bytes:
    """A mask (y, x) as a quadtree: four bits for each square that holds a cell, coarsest first."""
    side = 2 ** max(max(mask.shape) - 1, 1).bit_length()
    grid, nodes = np.zeros((side, side), bool), []
    grid[: mask.shape[0], : mask.shape[1]] = mask
    while side := side // 2:
        pairs = grid.view(np.uint16)  # of cells side by side, so that a square is one uint32
        squares = np.stack([pairs[0::2], pairs[1::2]], 2).view(np.uint32)[..., 0]
        grid = squares != 0
        nodes.append(squares[grid].view(bool))
    return np.packbits(np.concatenate(nodes[::-1])).tobytes()


def unpack_cells(data: bytes, size: tuple[int, int]) -> tuple[Bools, bytes]:
    """The mask that `pack_cells` wrote at the start of `data`, and the bytes after it."""
    depth = max(max(size) - 1, 1).bit_length()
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


def pixel_weights(mask: Bools, size: tuple[int, ...]) -> Weights:
    """A mask resized bilinearly, as fusion does, but in integers, so that all machines agree."""
    wide = _resize_rows(mask.T.astype(np.float32, order="C"), size[1], 1).T.copy()
    return _resize_rows(wide, size[0], 4 * size[0] * size[1])


@jit
def _resize_rows(cells: Weights, rows: int, divisor: int) -> Weights:
    """Interpolate to so many rows. The shares are whole numbers, and sum to 2 x rows."""
    resized = np.empty((rows, cells.shape[1]), np.float32)
    for y in range(rows):
        above, share = divmod(max((2 * y + 1) * len(cells) - rows, 0), 2 * rows)
        below = min(above + 1, len(cells) - 1)
        near, far = np.float32(2 * rows - share), np.float32(share)
        for x in range(cells.shape[1]):
            resized[y, x] = (cells[above, x] * near + cells[below, x] * far) / np.float32(divisor)
    return resized


def pack_boxes(found: BoxesBySensor, level: Level) -> dict[int, bytes]:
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


def unpack_boxes(body: bytes) -> tuple[Floats, Floats]:
    """Undo `pack_boxes` for one sender."""
    if len(body) % _BOX_BYTES == 0 and len(body) <= _MOST_BOXES * _BOX_BYTES:
        rows = np.frombuffer(body, "<f4").reshape(-1, 8)
        if np.isfinite(rows).all() and (rows[:, 3:6] >= 0).all():
            return rows[:, :7].astype(np.float64), rows[:, 7].astype(np.float64)
    raise InputError("message: damaged; it does not hold boxes")

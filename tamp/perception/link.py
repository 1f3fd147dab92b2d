"""From the senders to the receiver: cells are chosen, coded into messages, and decoded."""

import hashlib
import math
import struct
import zlib
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors import numpy as safe_arrays
from torch import Tensor

from tamp._arrays import Bools, Ints
from tamp._errors import InputError
from tamp.perception import messages as wire
from tamp.perception.codecs.base import CalibrationSample, Codec
from tamp.perception.codecs.registry import find_codec
from tamp.perception.levels import Detections, Level
from tamp.perception.messages import Content, Message
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.selection import first_sender, rank_cells, select_cells
from tamp.perception.settings import DetectorSettings

_CALIBRATION = struct.Struct("<16sB8sI")  # magic, version, weights and codec, checksum
_CALIBRATION_MAGIC, _CALIBRATION_VERSION = b"tamp-calibration", 1
_STEP = struct.Struct("<e")
# Fine steps are wasted where much is not sent at all, so a step goes with the root of what a level
# leaves out. They are few, so that neighbouring levels decode to equal values, and share work.
_STEPS = 2 ** np.arange(1, -2.5, -0.5)
_MOST_LEFT_OUT = _STEPS[:-1] * _STEPS[1:] / 16  # for each step but the coarsest
_CLOSE_ENOUGH = 0.98  # of a volume: the search for more cells stops here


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


Delivery = tuple[Received, list[Detections]]
"""What arrived, and each level's result but for its boxes."""


class Link:
    """One checkpoint's way from senders to receiver. With no codec, cells are only counted."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        settings: DetectorSettings,
        bytes_per_cell: int,
        device: torch.device,
    ) -> None:
        self._config, self._settings, self.device = checkpoint.config, settings, device
        self._first, self._bytes_per_cell = first_sender(settings.receiver), bytes_per_cell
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
        data, channels = calibration[_CALIBRATION.size :], self._config.sent_shape[2]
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
        self._id = hashlib.sha256(self._owner + calibration).digest()[:4]

    def seal(self, bodies: dict[int, bytes], sensors: int) -> list[Message]:
        """A message for each sender's body."""
        return [
            Content(self._id, sensor, sensors, body).sealed() for sensor, body in bodies.items()
        ]

    def open(self, messages: Sequence[Message], sensors: int) -> tuple[dict[int, bytes], list[int]]:
        """Each sender's body, and the bytes that came from each sensor."""
        bodies, sensors = wire.open_messages(messages, self._id, self._first, sensors)
        sizes = {sensor: len(body) + wire.EMPTY_BYTES for sensor, body in bodies.items()}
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
        results = list(map(_without_boxes, reached.tolist(), sizes.tolist(), on_host))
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

        def size_at(start: tuple[int, float]) -> int:
            return _size(messages(*start))

        def at(level: Level) -> tuple[list[Message], float]:
            if level.threshold is not None:
                cells = int((ranked > (level.threshold or -math.inf)).sum())
                step = fixed_step or _STEPS[bisect(fewest_cells, cells)]
                return messages(cells, step), level.threshold
            step = fixed_step or _STEPS[bisect(starts, level.volume_bytes, key=size_at)]
            cells, sent = _most_that_fit(partial(messages, step=step), len(ranked), level)
            return sent, float(ranked[cells]) if cells < len(ranked) else 0.0

        return list(map(at, levels))

    def receive(self, sent: Sequence[tuple[Sequence[Message], float]], sensors: int) -> Delivery:
        """Decode each level's messages. A sensor with no message is silent."""
        rows, columns, channels = self._config.sent_shape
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
            counted_bytes = int(np.count_nonzero(masks)) * self._bytes_per_cell
            masks[: self._first] = True
            results.append(_without_boxes(threshold, sizes, masks, counted_bytes))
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
        weights = wire.pixel_weights(mask, self._config.sent_shape)
        read = torch.from_numpy(np.flatnonzero(weights > 0)).to(pixels.device)
        stated = _STEP.pack(step) if self._codec.has_step else b""
        self._codec.step = _STEP.unpack(stated)[0] if stated else 1.0
        data = self._codec.encode(pixels.index_select(0, read), weights)
        if not isinstance(data, bytes | bytearray):
            raise InputError(f"--codec {self._settings.codec}: `encode` must return bytes")
        return wire.pack_cells(mask) + stated + data

    def decode(self, body: bytes) -> tuple[Bools, Ints, Tensor]:
        """The cells (y, x), the flat pixels that they cover, and their values (pixel, channel)."""
        assert self._codec is not None
        try:
            mask, data = wire.unpack_cells(body, self._config.cells)
            if self._codec.has_step:
                [self._codec.step], data = _STEP.unpack_from(data), data[_STEP.size :]
                if not 0 < self._codec.step < math.inf:
                    raise ValueError(f"its step is {self._codec.step}")
            weights = wire.pixel_weights(mask, self._config.sent_shape)
            read = np.flatnonzero(weights > 0)
            values = torch.as_tensor(self._codec.decode(data, weights)).float().to(self.device)
            if values.shape != (shape := (len(read), self._config.sent_shape[2])):
                raise ValueError(f"it gives values of shape {tuple(values.shape)}, not {shape}")
            if not values.sum().isfinite():
                raise ValueError("it gives NaN or infinite values")
        except (ValueError, struct.error, zlib.error) as error:
            codec = self._settings.codec
            raise InputError(f"message: --codec {codec} cannot decode it: {error}") from error
        return mask, read, values


def _without_boxes(
    threshold: float, sizes: Sequence[int], masks: Bools, counted_bytes: int | None = None
) -> Detections:
    boxes, scores = np.empty((0, 7)), np.empty(0)
    return Detections(boxes, scores, threshold, tuple(sizes), masks, counted_bytes=counted_bytes)


def _size(messages: list[Message]) -> int:
    return sum(len(message.payload) for message in messages)


def _most_that_fit(
    messages_of: Callable[[int], list[Message]], cells: int, level: Level
) -> tuple[int, list[Message]]:
    """How many of the best cells fit the volume, and their messages; none if no header fits."""
    budget, low, best = level.volume_bytes, 0, messages_of(0)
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

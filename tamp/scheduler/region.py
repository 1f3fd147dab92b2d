"""What is known of a region before a run: its settings, its penalty and its expected delay."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._jit import jit
from tamp.fitting import PenaltyModel
from tamp.scheduler.channels.base import LEAST_SEEN_SHARE, Channel, RecordedChannel, UniformChannel
from tamp.scheduler.curves import SlotCurves
from tamp.scheduler.scenario import RegionGroup, Scenario, compression_of

ROUNDING_SLOTS = 1e-9  # a delay of exactly three slots must not become four by a rounding error
NEVER = 1e15
MAX_TABLE_CELLS = 2**25
MAX_SENSORS = 1000
MAX_PERIOD_SLOTS = 20_000_000  # of a recording
_OWN_OR_SHARED = ("budget_mb", "v", "rate_mbps", "extraction_ms", "detection_ms", "scan_rate_hz")
_MOST_AGES_FOR_DELAYS = 2**16  # a task this long is scored as if the AP had levelled off by then


@dataclass(frozen=True, kw_only=True)
class Region:
    """A region with the scenario's settings filled in. Ages and delays are in slots.

    On a recorded link, every rate that a policy sees lies within `rate_mbps`.
    """

    name: str = field(compare=False)
    model: PenaltyModel
    volumes_mb: tuple[float, ...]
    budget_mb: float
    v: float
    rate_mbps: tuple[float, float]
    extraction_ms: tuple[float, float]
    detection_ms: tuple[float, float]
    slot_ms: float
    compression: float
    scan_rate_hz: float | None = None
    channel: Channel = field(default_factory=UniformChannel)
    _curves: SlotCurves = field(repr=False, compare=False)
    _processing_slots: float = field(repr=False)
    _oldest_fitted_slots: float = field(repr=False)

    @property
    def scan_period_slots(self) -> float:
        """From one scan to the next; 0 if every slot has a new one."""
        period = 1000 / self.scan_rate_hz / self.slot_ms if self.scan_rate_hz else 0.0
        return period if period > 1 else 0.0

    def ap(self, aoi_slots: int, volume_mb: float) -> float:
        """The compensated AP of a result of this age and volume.

        Args:
            aoi_slots: The age h, in slots.
            volume_mb: The result's volume, in Mb.

        Returns:
            AP in 0..1.
        """
        return self._curves.rows(volume_mb)[0].item(min(aoi_slots, self._curves.last_age))

    def penalty(self, aoi_slots: float, volume_mb: float) -> float:
        """The paper's f, linear between whole slots.

        Args:
            aoi_slots: The age h, in slots.
            volume_mb: The result's volume, in Mb.

        Returns:
            The AP lost against a fresh result at the largest volume.
        """
        penalty = self._curves.rows(volume_mb)[1]
        if aoi_slots >= self._curves.last_age:
            return penalty.item(-1)
        whole = int(aoi_slots)
        before, after = penalty.item(whole), penalty.item(whole + 1)
        return before + (aoi_slots - whole) * (after - before)

    def penalty_sum(self, aoi_slots: float, volume_mb: float) -> float:
        """The paper's F: f summed over the ages 0..h, linear between whole slots.

        Args:
            aoi_slots: The age h, in slots.
            volume_mb: The result's volume, in Mb.

        Returns:
            AP·slots.
        """
        _, penalty, running_sum = self._curves.rows(volume_mb)
        whole = int(min(aoi_slots, self._curves.last_age - 1))
        return running_sum.item(whole) + (aoi_slots - whole) * penalty.item(whole + 1)

    def transmission_slots(self, volume_mb: float, rate_mbps: float) -> float:
        """The time on the air, not rounded.

        Args:
            volume_mb: Megabits before compression.
            rate_mbps: A rate that holds throughout, in Mbit/s.

        Returns:
            Slots.
        """
        return volume_mb / rate_mbps * (1000.0 / self.compression / self.slot_ms)

    def expected_delay_slots(
        self, volume_mb: float, rate_mbps: float, scan_age_slots: int = 0
    ) -> float:
        """D(b, r): the mean delay of a task at this rate, not rounded.

        Args:
            volume_mb: Megabits before compression.
            rate_mbps: The rate that the policy sees, in Mbit/s.
            scan_age_slots: Added, which gives the age that the result will have.

        Returns:
            Slots of extraction, transmission and detection.
        """
        air_slots = self.transmission_slots(volume_mb, rate_mbps)
        return self._processing_slots + scan_age_slots + air_slots

    def mean_delay_slots(self, volume_mb: float) -> float:
        """D(b, r) at the channel's typical rate: for uniform rates, the mean over them.

        Args:
            volume_mb: Megabits before compression.

        Returns:
            Slots, not rounded.
        """
        return self.expected_delay_slots(volume_mb, self.channel.typical_rate_mbps(self))

    def task_delay_slots(
        self,
        volume_mb: float,
        rate_mbps: float,
        extraction_draw: float,
        detection_draw: float,
        slot: int = 0,
    ) -> int:
        """The whole slots that a task takes.

        Args:
            volume_mb: Megabits before compression.
            rate_mbps: The rate that the policy sees, in Mbit/s.
            extraction_draw: Uniform on (0, 1); decides the slowest sensor's time.
            detection_draw: Uniform on (0, 1); decides the detection's time.
            slot: When the task starts, on its link's clock.

        Returns:
            The delay, rounded up, and at least 1.
        """
        slowest = -math.log(-math.expm1(math.log(extraction_draw) / self.model.sensors))
        extraction_ms = self.extraction_ms[0] + self.extraction_ms[1] * slowest
        detection_ms = self.detection_ms[0] - self.detection_ms[1] * math.log(detection_draw)
        slots = (extraction_ms + detection_ms) / self.slot_ms
        slots += self.channel.sending_slots(self, slot, extraction_ms, volume_mb, rate_mbps)
        return max(math.ceil(min(slots, NEVER) - ROUNDING_SLOTS), 1)

    def fixed_volume_mb(self, volume_mb: float | None) -> float:
        """What a baseline sends here.

        Args:
            volume_mb: The baseline's fixed volume.

        Returns:
            That, unless the model has one volume and so leaves no choice.
        """
        low, high = self.model.volume_range_mb
        return low if low == high or volume_mb is None else volume_mb

    def check_volume(self, volume_mb: float) -> None:
        """Refuse a volume that the model was not fitted on.

        Args:
            volume_mb: Megabits before compression.
        """
        low, high = self.model.volume_range_mb
        if not low <= volume_mb <= high:
            raise InputError(
                f"a volume of {volume_mb:.10g} Mb is outside the range of the model of "
                f"{self.name!r}, {low:.10g} to {high:.10g} Mb"
            )


class Regions:
    """All regions of a scenario, for a policy that works on arrays.

    Attributes:
        volumes_mb: (regions, candidates), rising.
        budget_mb: (regions,) Γ.
        v: (regions,) V.
    """

    def __init__(self, scenario: Scenario) -> None:
        regions = regions_of(scenario)
        self.volumes_mb = np.array([region.volumes_mb for region in regions])
        self.budget_mb = np.array([region.budget_mb for region in regions])
        self.v = np.array([region.v for region in regions])
        self._processing_slots = np.array([region._processing_slots for region in regions])
        self._slots_per_mb = np.array([region.transmission_slots(1.0, 1.0) for region in regions])
        models = {region._curves: region.volumes_mb for region in regions}
        self._ap = np.array([[own.rows(mb)[0] for mb in models[own]] for own in models])
        first_rows = [[*models].index(region._curves) * scenario.volumes for region in regions]
        low, high = self.volumes_mb[:, [0, -1]].T
        rows_per_log = (scenario.volumes - 1) / np.maximum(np.log(high / low), 1e-9)
        self._scales = np.array([first_rows, low, rows_per_log])

    def ap(self, aoi_slots: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """The compensated AP at the whole slot below and the nearest candidate volume.

        Args:
            aoi_slots: (..., regions) ages, 0 or more.
            volume_mb: (..., regions) megabits, which broadcast with the ages.

        Returns:
            (..., regions) AP in 0..1.
        """
        ages, volumes_mb = np.asarray(aoi_slots, np.float64), np.asarray(volume_mb, np.float64)
        return _look_up(self._ap, self._scales, ages, volumes_mb)

    def expected_delay_slots(self, volume_mb: ArrayLike, rate_mbps: ArrayLike) -> Floats:
        """D(b, r), not rounded. The arguments broadcast, with the regions on the last axis.

        Args:
            volume_mb: (..., regions) megabits before compression.
            rate_mbps: (..., regions) in Mbit/s.

        Returns:
            (..., regions) slots.
        """
        air_slots = np.divide(volume_mb, rate_mbps) * self._slots_per_mb
        return np.asarray(self._processing_slots + air_slots)


@jit
def _look_up(table: Floats, scales: Floats, ages: Floats, volumes_mb: Floats) -> Floats:
    """Compiled, since ten calls of numpy would take most of an array policy's time."""
    _, rows, columns = table.shape
    first_row, low_mb, rows_per_log = scales[0], scales[1], scales[2]
    row = np.rint(np.minimum(np.maximum(np.log(volumes_mb / low_mb) * rows_per_log, 0), rows - 1))
    cells: Floats = (first_row + row) * columns + np.minimum(np.maximum(ages, 0), columns - 1)
    ap: Floats = table.ravel().take(cells.astype(np.int64))
    return ap


def common_range_mb(scenario: Scenario) -> tuple[float, float] | None:
    """The lowest and highest fixed Mb that a baseline can send, which cross if there is none.

    A model with one volume sends that in any case. None if all have one, and those differ.
    """
    ranges = {group.penalty_model.volume_range_mb for group in scenario.regions}
    if wide := [(low, high) for low, high in ranges if low < high]:
        return max(low for low, _ in wide), min(high for _, high in wide)
    return ranges.pop() if len(ranges) == 1 else None


@lru_cache(maxsize=4)
def regions_of(scenario: Scenario) -> tuple[Region, ...]:
    """Fill in each region's settings."""
    slot_s = scenario.slot_ms / 1000
    curves = {
        model: SlotCurves(model, slot_s, scenario.compensation, last_age=1)
        for model in dict.fromkeys(group.penalty_model for group in scenario.regions)
    }
    groups = [
        [_region(scenario, group, curves[group.penalty_model], link) for link in group.channels]
        for group in scenario.regions
    ]
    longest = max(
        region.expected_delay_slots(region.volumes_mb[-1], region.rate_mbps[0])
        for region in chain(*groups)
    )
    oldest = scenario.slots + 2 + math.ceil(min(longest, _MOST_AGES_FOR_DELAYS))
    last_age = max(item.settled_age(oldest, tolerance=1e-15) for item in curves.values())
    if len(curves) * scenario.volumes * last_age > MAX_TABLE_CELLS:
        raise InputError(
            f"{len(curves)} models × {scenario.volumes} volumes × {last_age} ages over which the "
            f"AP still falls are over the limit of {MAX_TABLE_CELLS}; lower `slots` or `volumes`"
        )
    for item in curves.values():
        item.last_age = last_age
    return tuple(
        own[place % len(own)]
        for own, group in zip(groups, scenario.regions, strict=True)
        for place in range(group.count)
    )


def _region(scenario: Scenario, group: RegionGroup, curves: SlotCurves, channel: Channel) -> Region:
    model = group.penalty_model
    if model.sensors > MAX_SENSORS:
        raise InputError(
            f"{group.model}: sensors: {model.sensors} is over the limit of {MAX_SENSORS}"
        )
    keys = dict(scenario) | {key: value for key, value in group if value is not None}
    # The mean of the slowest of n exponentials is the n-th harmonic number.
    slowest = sum(1 / sensor for sensor in range(1, model.sensors + 1))
    shift_ms, scale_ms = keys["extraction_ms"]
    processing_ms = shift_ms + scale_ms * slowest + sum(keys["detection_ms"])
    volumes_mb = np.geomspace(*model.volume_range_mb, scenario.volumes)
    oldest_fitted_s = model.aoi_range_s[1] if model.aoi_range_s else math.inf
    region = Region(
        name=group.name or group.model.stem,
        model=model,
        volumes_mb=tuple(volumes_mb.clip(*model.volume_range_mb).tolist()),
        **{key: keys[key] for key in _OWN_OR_SHARED},
        slot_ms=scenario.slot_ms,
        compression=compression_of(scenario, group),
        channel=channel,
        _curves=curves,
        _processing_slots=processing_ms / scenario.slot_ms,
        _oldest_fitted_slots=oldest_fitted_s / curves.slot_s + ROUNDING_SLOTS,
    )
    if isinstance(channel, RecordedChannel):
        if (period := channel.period_slots(region)) > MAX_PERIOD_SLOTS:
            files = "".join(f" of {file}" for file in (group.rate_trace or ())[:1])
            raise InputError(
                f"the recorded channel{files} repeats after {period:,} slots, which is over the "
                f"limit of {MAX_PERIOD_SLOTS:,}; are its times in the unit that they should be?"
            )
        rates, least = channel.recording.rates_mbps, LEAST_SEEN_SHARE * channel.recording.mean_mbps
        region = replace(region, rate_mbps=(max(float(rates.min()), least), float(rates.max())))
        if len(rates) == 1:  # a constant has no memory, and so has a bound
            return replace(region, channel=UniformChannel())
    return region

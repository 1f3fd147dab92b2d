"""The options that put a scenario on recorded links. Quick to import, for the command line."""

import os
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

from tamp._settings import Settings, option


class TraceReading(StrEnum):
    """Which step a row's rate belongs to: the one that begins at its time, or that ends there."""

    AFTER = "after"
    BEFORE = "before"


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Recorded links for all regions of a scenario, and how their files are read."""

    rate_trace: tuple[str, ...] | None = option(
        None,
        "Throughput logs (Mahimahi, iperf3, CSV or bare columns), which the regions take in turn.",
        unset="the scenario's rates",
    )
    trace_mean_mbps: float | None = option(
        None, "Scale each recorded link to this mean rate.", unset="as recorded"
    )
    trace_column: str | None = option(
        None, "A log's column of rates, by name or by number from 1.", unset="the uplink's"
    )
    trace_unit: str | None = option(
        None, "The unit of a log's rates where it names none, like kbit/s, or bytes for each row."
    )
    trace_time_unit: str | None = option(
        None, "The unit of a log's times where it names none, like ms.", unset="s"
    )
    trace_step_s: float | None = option(None, "The time between the rows of a log with no times.")
    trace_reading: TraceReading | None = option(
        None, "Whether a row's rate holds for the step after its time, or before.", unset="after"
    )

    def __post_init__(self) -> None:
        if self.rate_trace is not None:  # a Path is welcome too
            files = self.rate_trace
            given: Any = [files] if isinstance(files, str | os.PathLike) else files
            object.__setattr__(self, "rate_trace", [*map(os.fspath, given)])
        super().__post_init__()

    @property
    def trace_keys(self) -> dict[str, Any]:
        """Every `trace_*` option by name, None where it is not set. A group has the same keys."""
        names = [spec.name for spec in fields(ChannelSettings) if spec.name.startswith("trace_")]
        return {name: getattr(self, name) for name in names}

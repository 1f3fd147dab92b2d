"""A header's unit is converted, assumed aloud, or refused; never ignored."""

import math

import pytest

from tamp import InputError, TampWarning
from tamp._files.tables import read_csv
from tamp._files.units import Quantity

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning")

UNITS = {
    "time_s": Quantity("s", "time", "timestamp"),
    "x": Quantity("m", "x"),
    "yaw": Quantity("rad", "yaw"),
    "volume_bytes": Quantity("B", "volume"),
    "rate_mbps": Quantity("Mbit/s", "rate"),
}


@pytest.fixture
def read(tmp_path):
    def read(name, header, row):
        (tmp_path / "a.csv").write_text(f"A title\n{header}\n{row}\n", "utf-8")
        table = read_csv(tmp_path / "a.csv", required=[name], numeric=list(UNITS), units=UNITS)
        return table[name].item()

    return read


@pytest.mark.parametrize(
    ("name", "header", "cell", "value"),
    [
        ("time_s", "time_s", 3, 3),
        ("time_s", "time_ms", 300, 0.3),
        ("time_s", "Timestamp [µs]", 700_000, 0.7),
        ("time_s", "timeMs", 5, 0.005),
        ("time_s", "Time in minutes", 2, 120),
        ("x", "X (cm)", 150, 1.5),
        ("yaw", "Yaw (°)", 180, math.pi),
        ("volume_bytes", "Volume (MB)", 2, 2e6),
        ("volume_bytes", "Volume (Mb)", 8, 1e6),
        ("volume_bytes", "volume_mb", 8, 1e6),
        ("volume_bytes", "volume_KiB", 2, 2048),
        ("volume_bytes", "VOLUME (MEGABYTES)", 2, 2e6),
        ("volume_bytes", "log2(bytes)", 10, 1024),
        ("volume_bytes", "log2_volume_bytes", 10, 1024),
        ("volume_bytes", "Volume (log₂ bits)", 10, 128),
        ("rate_mbps", "rate_kbps", 1500, 1.5),
        ("rate_mbps", "RATE_MBPS", 2, 2),
        ("rate_mbps", "rate_MBps", 2, 16),
        ("rate_mbps", "Rate (MB/s)", 2, 16),
        ("rate_mbps", "Rate (bit/s)", 2e6, 2),
    ],
)
def test_conversion(read, name, header, cell, value):
    assert read(name, f"note,{header}", f"a,{cell}") == value


@pytest.mark.parametrize("header", ["volume (mb)", "VOLUME_MB"])
def test_a_case_that_cannot_be_trusted_is_said(read, header):
    with pytest.warns(TampWarning, match="line 2: .* is taken as bits, not bytes"):
        assert read("volume_bytes", header, 8) == 1e6


def test_unknown_and_repeated_units(read):
    with pytest.raises(InputError, match=r"line 2: 'Time \(frames\)': 'frames' is no unit of time"):
        read("time_s", "Time (frames)", 3)
    with pytest.raises(InputError, match="no column 'time_s'"):
        read("time_s", "time", 3)
    with pytest.raises(InputError, match="'time_s' is there twice"):
        read("time_s", "time_ms,time_us", "3,4")
    assert read("time_s", "time_ms,time_s,yaw_rate", "3,4,5") == 4

import warnings

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.scheduler import RateTrace, RegionGroup, Scenario, simulate
from tamp.scheduler.channels.trace_files import read_trace
from tests.scheduler.systems import CORRIDOR

HEAD = "time_s,rate_mbps\n"
STEPS = RateTrace.of([0, 500, 2000, 3500], [8, 0, 2])
PACKETS = RateTrace.of([0, 1, 2, 3, 4, 6], [12, 24, 0, 12, 0])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keys):
        (tmp_path / "link").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "link", **keys)

    return read


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        (HEAD + "0,8\n0.5,0\n2,2\n", STEPS),
        (HEAD + "2,2\n0,8\n0.5,0\n0,8\n", STEPS),
        (HEAD + "1700000000.1,8\n1700000000.6,0\n1700000002.1,2", STEPS),
        ("time_ms,rate_kbps\n0,8000\n500,0\n2000,2000\n", STEPS),
        ("Drive 3\n\nTime (s);Cell;Throughput (MB/s)\n0;a;1\n0,5;a;0\n\n2;b;0,25\n", STEPS),
        ("1\n1\n3\n6\n", PACKETS),
        ("# uplink\n1\n\n 1 \n3.0\t\n6", PACKETS),
    ],
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_what_people_save_gives_the_clean_trace(read, text, clean, encoding, end):
    with warnings.catch_warnings(action="error"):
        assert read(text.replace("\n", end), encoding) == clean


def test_means_are_over_time(read):
    assert (STEPS.mean_mbps, PACKETS.mean_mbps) == pytest.approx((2, 4 * 12 / 6))
    assert read(HEAD + "0,8\n0.5,0\n2,2\n", mean_mbps=5).rates_mbps == pytest.approx([20, 0, 5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("# nothing\n", "the file is empty"),
        (HEAD, "the trace is empty"),
        (HEAD + "0,0\n1,0\n", "every rate is 0"),
        ("0\n0\n", "line 2: every time is 0"),
        (HEAD + "0,1\n1,\n2,3\n", "line 3: the rate is missing"),
        (HEAD + "0,1\n,2\n", "line 3: the time is missing"),
        (HEAD + "0,1\n1,-2\n", "line 3: the rate should be from 0"),
        (HEAD + "0,1\n1,inf\n", "line 3: the rate should be from 0"),
        (HEAD + "0,1\n1,2\n0,3\n", "line 4: has the time of line 2"),
        (HEAD + "0,1\n1,fast\n", "line 3, column rate_mbps"),
        ("time,rate\n0,1\n", "line 1: no column 'time_s'"),
        ("0,1\n1,2\n", "line 1: no column 'time_s'"),
        ("5\n\n90\n9\n", "line 4: 9 ms comes after 90 ms"),
        ("-1\n4\n", "line 1: -1 is not a time"),
        ("1700000000000\n1700000000004\n", "line 1: .* is not a time in ms since the trace began"),
        ("1\n2.5\n", "line 2: '2.5' is not a whole millisecond"),
        ("1\n2,5\n", "line 2: '2,5' is not a whole millisecond"),
    ],
)
def test_a_faulty_trace_is_refused_by_its_line(read, text, cause):
    with pytest.raises(InputError, match=f"link: {cause}"):
        read(text)


def test_a_gap_holds_its_rate_and_is_called_out(read):
    rows = "".join(f"{time},{time + 1}\n" for time in (0, 1, 2, 3, 60, 61))
    with pytest.warns(TampWarning, match="line 5: its rate holds for 57 s"):
        assert np.diff(read(HEAD + rows).times_ms).tolist() == [1e3, 1e3, 1e3, 57e3, 1e3, 1e3]
    with pytest.warns(TampWarning, match="line 1: the link is silent for the first 60 s"):
        read("60000\n60001\n")


def test_a_trace_too_long_to_play_is_named(tmp_path):
    (tmp_path / "ms.csv").write_text(HEAD + "0,1\n900000,2\n")
    scenario = Scenario(regions=[RegionGroup(model=CORRIDOR, rate_trace=tmp_path / "ms.csv")])
    with pytest.raises(InputError, match=r"ms\.csv repeats after 180,000,000 slots"):
        simulate(scenario)

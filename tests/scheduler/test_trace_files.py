import json
import warnings

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.scheduler import ChannelSettings, RateTrace, RegionGroup, Scenario, simulate
from tamp.scheduler.channels.trace_files import read_traces
from tests.scheduler.systems import CORRIDOR

HEAD = "time_s,rate_mbps\n"
STEPS = RateTrace.of([0, 500, 2000, 3500], [8, 0, 2])
PACKETS = RateTrace.of([0, 1, 2, 3, 4, 6], [12, 24, 0, 12, 0])


def read_trace(path, **keys):
    return read_traces([path], ChannelSettings(**keys))[path]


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
    assert read(HEAD + "0,8\n0.5,0\n2,2\n", trace_mean_mbps=5).rates_mbps == pytest.approx(
        [20, 0, 5]
    )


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
        ("time,rate\n0,1\n", "give the unit of 'rate' as trace_unit"),
        ("4.7,Mbits/sec\n3.9,Mbits/sec\n", "has rates but no times; .* trace_step_s"),
        ("4.7\n3.9\n", "line 1: .* trace_step_s"),
        ("t_s,a_mbps,b_mbps\n0,1,2\n", "name the column .* trace_column .*: a_mbps, b_mbps"),
        ("0 1 2\n1 3 4\n", "name the column .*: 2, 3"),
        ("4,72\n3,9\n", "line 2: with no header, the first column is the time"),
        ("time,mbps\n10:00:00,1\n10:0x:01,2\n", "line 3: the time is missing, unreadable"),
        ("0,1,Mbps\n1,2,apples\n", "line 2: the rate has no known unit"),
        ("some words\nand more\n", "holds no rows of numbers"),
        ('{"intervals": [], "error": "unable to connect"}', "iperf3 .* unable to connect"),
        ('{"rates": [1, 2]}', "is no whole report of iperf3"),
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


def iperf3(*bits_per_s, **keys):
    sums = [{"start": at, "end": at + 1, "bits_per_second": b} for at, b in enumerate(bits_per_s)]
    return {"intervals": [{"sum": each} for each in sums], **keys}


WARM_UP = {"sum": {"start": 0, "end": 1, "bits_per_second": 9e9, "omitted": True}}
STREAM = [{"event": "interval", "data": each} for each in iperf3(8e6, 0, 2e6)["intervals"]]
SECONDS = RateTrace.of([0, 1000, 2000, 3000], [8, 0, 2])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0 8\n1 0\n2 2\n", {"trace_unit": "Mbit/s", "trace_time_unit": "s"}),
        ("Drive 3\n0\t1000\n1000\t0\n2000\t250", {"trace_unit": "kB/s", "trace_time_unit": "ms"}),
        ("1700000000000,8\n1700000001000,0\n1700000002000,2", {"trace_unit": "Mbps"}),
        ("# time_s UL_mbps\n0 8\n1 0\n2 2\n", {}),
        ("8,Mbits/sec\n0,bits/sec\n2000,Kbits/sec\n", {"trace_step_s": 1}),
        ("8\n0\n2\n", {"trace_step_s": 1, "trace_unit": "Mbps"}),
        ("id,Throughput (Mbps)\n7,8\n9,0\n11,2\n", {"trace_step_s": 1}),
        ("t_s,DL rate [Mbps],UL rate [kbps]\n0,90,8000\n1,90,0\n2,90,2000\n", {}),
        ("t_s,a_mbps,b_mbps\n0,1,8\n1,1,0\n2,1,2\n", {"trace_column": "B_mbps"}),
        (
            "1700000000 51.1 7\n1700000001 51.1 1000000\n1700000002 51.2 0\n"
            "1700000003 51.3 200000\n1700000003 51.3 50000\n",
            {"trace_column": 3, "trace_unit": "bytes"},
        ),
        (
            "time,mbps\n2024-03-31T00:59:59Z,8\n2024-03-31T02:00:00+01:00,0\n2024-03-31 01:00:01,2",
            {},
        ),
        ("Date;Time;Mbps\n01/02/2024;23:59:59;8\n02/02/2024;00:00:00;0\n02/02/2024;00:00:01;2", {}),
        ("time,mbps\n1/2/24 12:59:59 PM,8\n1/2/24 1:00:00 PM,0\n1/2/24 1:00:01 PM,2", {}),
        ("20240305091559,8\n20240305091600,0\n20240305091601,2", {"trace_unit": "Mbps"}),
        (HEAD + "2000.0500000000,8\n2001.05,0\n2002.05,2\n", {}),
        (HEAD + "0,99\n1,8\n2,0\n3,2\n", {"trace_reading": "before"}),
        (json.dumps(iperf3(8e6, 0, 2e6), indent=1), {}),
        (json.dumps({"intervals": [WARM_UP, *iperf3(8e6, 0, 2e6)["intervals"]]}), {}),
        (json.dumps(iperf3(9e6, 9e6, server_output_json=iperf3(8e6, 0, 2e6))), {}),
        ("\n".join(map(json.dumps, STREAM)), {}),
    ],
)
def test_published_forms_give_the_same_trace_and_no_warning(read, text, keys):
    with warnings.catch_warnings(action="error"):
        assert read(text, **keys) == SECONDS


def test_excels_serial_dates_are_read_as_days(read):
    def log(start, step):
        rows = (f"{start + at * step:.10f},{rate}\n" for at, rate in enumerate([8, 0, 2]))
        return "time,mbps\n" + "".join(rows)

    with pytest.warns(TampWarning, match="took 'time' as Excel's dates, in days: 3 s"):
        dated = read(log(45123.5, 1 / 86_400))
    assert dated.times_ms == pytest.approx(SECONDS.times_ms, abs=0.1)
    with warnings.catch_warnings(action="error"):
        assert read(log(45123.5, 1 / 86_400), trace_time_unit="days") == dated
    with pytest.warns(TampWarning, match="took 'time' as seconds"):  # since midnight
        assert read(log(45123.5, 1)) == SECONDS


def test_a_point_that_may_group_thousands_is_called_out(read):
    for text in ("time_s;rate_kbps\n0;8.000\n1;0\n2;950\n", "time_ms;mbps\n0;8\n8.000;2\n"):
        with pytest.warns(TampWarning, match=r"the point in 8\.000 as a decimal mark"):
            read(text)
    with warnings.catch_warnings(action="error"):
        assert read("time_s;rate_kbps\n0,0;8.000\n1,0;0\n2,0;2.000\n") == SECONDS
        assert read(HEAD + "0,8.000\n1,0\n2,2.000\n") == SECONDS
        assert read("time_s,rate_kbps\n0,8.000\n1,0.500\n").mean_mbps == pytest.approx(0.00425)


def test_what_was_assumed_is_said_once_for_all_files(tmp_path):
    files = [tmp_path / name for name in "abc"]
    for file in files:
        file.write_text("0 8\n1 0\n2 2\n")
    with pytest.warns(TampWarning, match="as seconds and the rates as Mbit/s.*2 more") as said:
        group = RegionGroup(model=CORRIDOR, rate_trace=files)
    assert len(said) == 1 and group.channels[2].recording == SECONDS


def test_a_phones_log_gives_its_uplink_with_repeated_seconds_averaged(read):
    def log(downlink):
        rows = [("58", 7000), ("58", 7000), ("58", 10_000), ("59", 0)]
        lines = [f"2023.01.31_10.00.{at},50,{downlink},{rate},-" for at, rate in rows]
        lines += [f"2023.01.31_10.01.00,50,{downlink},2000,-"]
        return "\n".join(["Timestamp,Speed,DL_bitrate,UL_bitrate,PINGAVG", *lines])

    with pytest.warns(TampWarning, match="took 'UL_bitrate' as kbit/s"):
        assert read(log(100)) == SECONDS
    with pytest.warns(TampWarning, match="probably not under test"):
        read(log(90_000), trace_unit="kbps")
    assert read(log(90_000), trace_unit="kbps", trace_column="DL_bitrate").mean_mbps == 90


def test_a_log_of_downloads_is_called_out_until_its_reading_is_given(read):
    rates = [4, *[1, 10] * 5]  # each row follows a download of 10 Mb
    times = np.cumsum(10 / np.array(rates))
    text = HEAD + "".join(f"{time},{rate}\n" for time, rate in zip(times, rates, strict=True))
    with pytest.warns(TampWarning, match="but 1.818 if .* trace_reading"):
        as_released = read(text)
    with warnings.catch_warnings(action="error"):
        assert read(text, trace_reading="after") == as_released
        assert read(text, trace_reading="before").mean_mbps == pytest.approx(100 / 55)
        read(HEAD + "".join(f"{time},{rate}\n" for time, rate in enumerate([90, *rates])))


def test_a_step_leaves_mahimahis_times_alone_and_a_unit_must_not_contradict(read):
    packets = "".join(f"{ms}\n" for ms in range(1, 200))
    assert read(packets, trace_step_s=1) == read(packets)
    with pytest.raises(InputError, match="names another unit than trace_unit"):
        read(HEAD + "0,1\n", trace_unit="kbps")
    with pytest.warns(TampWarning, match="so this is the downlink"):
        read(json.dumps(iperf3(1e6, start={"test_start": {"reverse": 1}})))


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_public_logs_load_or_ask_for_their_step(shared):
    folder = shared / "public-files" / "traces"
    with pytest.raises(InputError, match="trace_step_s"):
        read_trace(folder / "nyu_bus62_2.csv")
    timed = [path for path in folder.iterdir() if not path.name.startswith("nyu")]
    means = {path.name: read_trace(path).mean_mbps for path in timed}
    assert len(means) == 8
    sizes = {"Mbits/sec": 1, "Kbits/sec": 1e-3, "bits/sec": 1e-6}
    rows = np.loadtxt(folder / "nyu_bus62_2.csv", str, delimiter=",")
    rates = np.array([float(rate) * sizes[unit] for rate, unit in rows])
    logged = read_trace(folder / "nyu_bus62_2.csv", trace_step_s=1)
    assert logged.mean_mbps == pytest.approx(rates.mean())
    assert means["trace-3201711-timessquare"] == pytest.approx(3.9716, abs=1e-4)
    assert means["pantheon_12mbps.trace"] == 12
    for name in ("norway_bus_1", "oboe_trace_315.txt"):
        times, rates = np.loadtxt(folder / name).T
        before = read_trace(folder / name, trace_reading="before").mean_mbps
        assert before == pytest.approx(np.average(rates[1:], weights=np.diff(times)), rel=1e-5)

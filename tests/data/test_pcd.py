import struct
from collections import Counter
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tamp import InputError, TampWarning
from tamp.data import lzf, read_pcd
from tests.data.builders import lzf_compress, pcd_bytes
from tests.data.fuzz_pcd import mutants, outcome

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning")

ENCODINGS = ["ascii", "binary", "binary_compressed"]
POINTS = np.array([[1, 2, 3, 4], [-5, 6, 7, 8], [9, 10, 11, 120]], np.float32)
COLUMNS = [(name, POINTS[:, [n]]) for n, name in enumerate(["x", "y", "z", "intensity"])]
ASCII, BINARY, COMPRESSED = (pcd_bytes(COLUMNS, encoding) for encoding in ENCODINGS)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("pcd") / "scan.pcd"

    def read(content):
        path.write_bytes(content)
        return read_pcd(path)

    return read


@pytest.fixture(scope="module")
def open3d(absent):
    try:
        import open3d
    except ImportError as error:
        absent(f"Open3D: {error}")
    return open3d


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(data=st.data())
def test_any_order_types_and_padding(read, encoding, data):
    signed = st.sampled_from(["<f4", "<f8", "i1", "<i2", "<i4", "<i8"])
    any_type = signed | st.sampled_from(["u1", "<u2", "<u4", "<u8"])
    columns = [
        (name, values.astype(data.draw(signed if name == "x" else any_type)))
        for name, values in COLUMNS
    ]
    for name in data.draw(st.lists(st.sampled_from(["_", "ring", "normal"]), max_size=4)):
        columns.append((name, np.full((3, data.draw(st.integers(0, 5))), 77, data.draw(any_type))))
    points = read(pcd_bytes(data.draw(st.permutations(columns)), encoding))
    assert points.dtype == np.float32
    np.testing.assert_array_equal(points, POINTS)


def without(content, *keys):
    return b"".join(line for line in content.splitlines(True) if not line.startswith(keys))


def with_padding_in_header_only(content):
    for key, value in ((b"FIELDS", b"_"), (b"SIZE", b"1"), (b"TYPE", b"U"), (b"COUNT", b"4")):
        content = content.replace(key, key + b" " + value)
    return content


@pytest.mark.parametrize(
    "content",
    [
        without(ASCII, b"COUNT", b"VIEWPOINT", b"POINTS"),
        without(ASCII, b"SIZE", b"TYPE", b"WIDTH", b"HEIGHT").replace(b"FIELDS", b"COLUMNS"),
        ASCII.replace(b"WIDTH 3\nHEIGHT 1", b"WIDTH 1 # organised\nHEIGHT 3"),
        b"\xef\xbb\xbf" + ASCII.replace(b" ", b"\t").replace(b"\n", b"\r\n") + b"\r\n",
        ASCII.replace(b"x y z intensity", b"X Y Z Reflectivity"),
        ASCII.replace(b"VIEWPOINT 0 0 0", b"VIEWPOINT 5 5 5"),
        BINARY + bytes(4096),
        BINARY.replace(b"binary\n", b"binary\r\n"),
        ASCII.decode().encode("utf-16"),
        ASCII.replace(b"\n", b"\r"),
        with_padding_in_header_only(ASCII),
        with_padding_in_header_only(COMPRESSED),
    ],
    ids=range(12),
)
def test_header_variants(read, content):
    np.testing.assert_array_equal(read(content), POINTS)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_no_points_no_intensity_and_non_finite_points(read, encoding):
    assert read(pcd_bytes([(n, values[:0]) for n, values in COLUMNS], encoding)).shape == (0, 4)
    columns = [("x", np.array([[np.nan], [1e300], [1.0]])), *COLUMNS[1:3]]
    points = read(pcd_bytes(columns, encoding))
    np.testing.assert_array_equal(points[:, [0, 3]], [[np.nan, 1], [np.inf, 1], [1, 1]])


def test_data_that_begins_with_a_line_end(read):
    columns = [(name, np.full((1, 1), 10, "u1")) for name in "xyz"]
    assert read(pcd_bytes(columns)).tolist() == [[10, 10, 10, 1]]


def test_doubtful_counts_warn(read):
    with pytest.warns(TampWarning, match="going by POINTS"):
        assert len(read(BINARY.replace(b"WIDTH 3", b"WIDTH 9"))) == 3
    with pytest.warns(TampWarning, match="16 bytes after the last point"):
        assert len(read(BINARY.replace(b"H 3", b"H 2").replace(b"S 3", b"S 2"))) == 2


def claiming(content, points):
    return content.replace(b"WIDTH 3", b"WIDTH %d" % points).replace(b"S 3", b"S %d" % points)


def compressed_as(packed, size=48, points=3):
    header = claiming(COMPRESSED, points).partition(b"compressed\n")
    return b"".join(header[:2]) + struct.pack("<II", len(packed), size) + packed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"ply\nformat ascii 1.0\n", "not a PCD file"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (BINARY[:60], "header is cut off"),
        (BINARY[:-1], "cut off: 3 points need 48 bytes, but 47"),
        (COMPRESSED[:-1], "cut off"),
        (ASCII.rsplit(b"9.0", 1)[0], "cut off: 2 rows"),
        (ASCII[:-7], "line 14: 3 values, but the header says 4"),
        (ASCII.replace(b"6.0", b"6,0"), "line 13: '6,0' is not a number"),
        (claiming(BINARY, 4_000_000_000), "claims 4,000,000,000 points; the limit is 50,000,000"),
        (claiming(BINARY, 40_000_000), "cut off"),
        (compressed_as(b"\0a", 640_000_000, 40_000_000), "2 compressed bytes cannot hold"),
        (compressed_as(b"\0a", 47), "need 48 bytes, but the data holds 47"),
        (compressed_as(b"\x20\x00"), "damaged"),  # a reference to before the start
        (compressed_as(b"\x1fab"), "damaged"),  # literals beyond the input
        (compressed_as(b"\0a\xe0\xff\x00"), "damaged"),  # a copy beyond the output
        (compressed_as(b"\0a\xe0"), "damaged"),  # a reference with no length
        (BINARY.replace(b"S 3", b"S -3"), "POINTS: '-3' is not a whole number"),
        (BINARY.replace(b"S 3", "S ²".encode()), "POINTS: .* is not a whole number"),
        (BINARY.replace(b"SIZE 4 4", b"SIZE 4"), "SIZE has 3 values, not 4"),
        (BINARY.replace(b"SIZE 4", b"SIZE 3"), "field x: TYPE 'F' has no SIZE 3"),
        (BINARY.replace(b"COUNT 1", b"COUNT 0"), "field x: COUNT is 0"),
        (BINARY.replace(b"x y z", b"x y y"), "must name y exactly once"),
        (BINARY.replace(b"binary", b"zstd"), "DATA 'zstd' is none of"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusal_names_file_and_cause(read, content, message):
    with pytest.raises(InputError, match=r"scan\.pcd: .*" + message):
        read(content)


@given(st.lists(st.tuples(st.binary(max_size=5), st.integers(1, 200)), max_size=6))
def test_lzf_round_trip(runs):
    data = b"".join(run * times for run, times in runs)
    assert lzf.decompress(lzf_compress(data), len(data)).tobytes() == data


@given(st.binary(max_size=12), st.integers(0, 40))
def test_lzf_stays_inside_its_arrays(packed, size):
    # Uncompiled, a stray index raises IndexError instead of touching other memory.
    arguments = np.frombuffer(packed, np.uint8), np.zeros(size, np.uint8)
    assert lzf._expand.py_func(*arguments) == lzf._expand(*arguments) <= size


@pytest.mark.parametrize("files", [1000, pytest.param(50_000, marks=pytest.mark.exhaustive)])
def test_damaged_files_are_read_or_refused_by_name(tmp_path, files):
    results = Counter(outcome(tmp_path / "f.pcd", data) for data in islice(mutants(1), files))
    assert min(results["read"], results["refused"]) > files / 10


@pytest.mark.parametrize(
    ("name", "count", "centroid"),
    [
        ("padded-fields", 66_781, (3.7969, 1.7674, -0.5318)),
        ("compressed", 62_128, (-0.6512, 3.3503, -0.6533)),
    ],
)
def test_real_odd_files(shared, name, count, centroid):
    points = read_pcd(shared / "odd-files" / f"{name}.pcd")
    assert len(points) == count
    assert points[:, :3].mean(axis=0, dtype=float) == pytest.approx(centroid, abs=1e-4)


@pytest.mark.parametrize("options", [{"write_ascii": True}, {}, {"compressed": True}])
def test_files_written_by_open3d(open3d, tmp_path, options):
    xyz = np.random.default_rng(0).integers(-400, 400, (2000, 3)) / 4
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(xyz))
    cloud.paint_uniform_color([0.5, 0.2, 0.1])
    assert open3d.io.write_point_cloud(str(tmp_path / "a.pcd"), cloud, **options)
    np.testing.assert_array_equal(read_pcd(tmp_path / "a.pcd")[:, :3], xyz)


def test_open3d_reads_the_same_real_points(open3d, shared):
    paths = [*shared.glob("odd-files/*.pcd"), min(shared.glob("roadside-real/**/*.pcd"))]
    assert len(paths) == 3
    for path in paths:
        theirs = np.asarray(open3d.io.read_point_cloud(str(path)).points)
        np.testing.assert_array_equal(read_pcd(path)[:, :3], theirs)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(("name", "kind"), [("rgb", "<u4"), ("rgb", "<f4"), ("rgba", "<i4")])
def test_intensity_in_the_red_byte(read, encoding, name, kind):
    colours = np.array([[0x330000], [0x66FF01], [0xFECC8080]], "<u4").view(kind)
    points = read(pcd_bytes([*COLUMNS[:3], (name, colours)], encoding))
    np.testing.assert_array_equal(points[:, 3], np.float32([0.2, 0.4, 0.8]))
    np.testing.assert_array_equal(read(pcd_bytes([(name, colours), *COLUMNS], encoding)), POINTS)


def test_a_colour_written_as_a_whole_number_under_type_f(read):
    content = pcd_bytes([*COLUMNS[:3], ("rgb", np.full((3, 1), 0xFF330000, "<u4"))], "ascii")
    assert read(content.replace(b"F F F U", b"F F F F"))[0, 3] == np.float32(0.2)


def test_a_published_opv2v_cloud(shared):
    points = read_pcd(shared / "public-files/clouds/opv2v-000070-first5000.pcd")
    assert len(points) == 5000
    assert points.mean(axis=0, dtype=float) == pytest.approx(
        [-6.9518, 3.6959, 0.4551, 0.7938], abs=1e-4
    )

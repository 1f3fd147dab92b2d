import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tamp import InputError
from tamp.data import inspect
from tests.data.builders import convert_dataset, label, write_dataset, write_pcd


@pytest.fixture
def raw(tmp_path):
    root = write_dataset(tmp_path / "raw", sequences=1)
    extra = [
        label(50, [0, 0, -3, 12, 2.5, 3, 0]),
        label(51, [0, 0, 0, 4, 2, 2, 0]),
        label(52, [0, 0, -3, 0, 0, 0, 0]),
        label(1, [0, 0, -3, 5.9, 2.5, 2, 0.4]),  # 6.4 m along x
    ]
    path = min(root.glob("label/*/11/*/*.json"))
    path.write_text(json.dumps(json.loads(path.read_text()) + extra))
    return root


def test_dataset_counts(cli, raw):
    result = cli("inspect", raw, "--json")
    report = json.loads(result.out)
    scene = report["scenes"]["11-12"]
    assert (result.code, report["frames"], report["problems"]) == (0, 4, [])
    assert scene["frame_gap_s"] == {"min": 0.3, "median": 0.3, "max": 0.4}
    assert scene["points_per_cloud"]["max"] == 470
    assert scene["truth"] == {
        "boxes": 17,
        "out_of_range": 1,
        "zero_size": 1,
        "repeated_ids": 1,
        "longer_than_6_m": 1,
        "spanning_over_6_m": 2,
    }
    assert "true boxes 17 longer than 6 m 1 (6%)" in " ".join(cli("inspect", raw).out.split())


def test_every_damaged_file_is_named(cli, raw):
    cloud, labels = max(raw.glob("data/**/*.pcd")), min(raw.glob("label/**/*.json"))
    cloud.write_bytes(cloud.read_bytes()[:-5])
    labels.write_text("[{")
    result = cli("inspect", raw, "--json")
    assert result.code == 2 and len(json.loads(result.out)["problems"]) == 2
    assert f"{cloud}: cut off" in result.err and f"{labels}: line 1" in result.err
    assert str(cloud) not in cli("inspect", raw, "--no-clouds").err


def test_leftovers_and_a_distant_sensor_are_reported(cli, raw):
    max(raw.glob("data/**/*.pcd")).unlink()
    path = raw / "calib/lidar2world/12.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"translation": [0, 0, 0]}))
    result = cli("inspect", raw, "--json")
    assert result.code == 0 and len(json.loads(result.out)["left_out"]) == 2
    assert "sensor 12 has no cloud" in result.err and "check the calibration" in result.err


def test_cloud(cli, tmp_path):
    path = write_pcd(tmp_path / "a.pcd", np.array([[0, 0, 0, 1], [2, 4, 6, 1], [np.nan, 0, 0, 1]]))
    report = json.loads(cli("inspect", path, "--json").out)
    assert (report["points"], report["non_finite_points"], report["centroid"]) == (3, 1, [1, 2, 3])
    assert "1.0000, 2.0000, 3.0000" in cli("inspect", path).out
    assert cli("inspect", write_pcd(path, np.empty((0, 4)))).code == 0
    assert inspect(path)["centroid"] is None


def test_labels_without_clouds(cli, raw, tmp_path):
    copy = convert_dataset(raw, tmp_path / "copy")
    assert inspect(min(copy.glob("*/0/*.yaml")))["boxes"] == 6
    shutil.rmtree(raw / "data")
    shutil.copytree(raw / "label/11-12/11", raw / "label/11-12/coop")
    for path in (raw, raw / "label"):
        report = inspect(path)
        assert (report["files"], report["labels"], report["boxes"]) == (8, 36, 34)
    assert "36 in 8 file(s)" in cli("inspect", raw).out


def test_nothing_to_inspect(cli, tmp_path):
    for path, message in ((tmp_path, "not a dataset"), (tmp_path / "gone", "no such file")):
        result = cli("inspect", path)
        assert result.code == 2 and message in result.err


def test_empty_clouds_are_counted_and_a_dataset_nearby_is_named(tmp_path):
    root = write_dataset(tmp_path / "raw", frames=1)
    write_pcd(min(root.rglob("*.pcd")), np.empty((0, 4)))
    report = inspect(root)
    assert report["scenes"]["11-12"]["empty_clouds"] == 1
    assert report["notes"] == ["scene 11-12: 1 cloud(s) hold no point"]
    for near in (tmp_path, root / "calib"):
        with pytest.raises(InputError, match=r"did you mean .*raw\?"):
            inspect(near)


def test_a_cloud_needs_no_heavy_import(tmp_path):
    path = write_pcd(tmp_path / "a.pcd", np.ones((1, 4)))
    code = "import sys, tamp.data; tamp.data.inspect(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert "numpy" in loaded and not {"torch", "numba", "pandas"} & set(loaded)


def test_real_labels(shared):
    report = inspect(shared / "rcooper-labels")
    assert (report["files"], report["labels"], report["boxes"]) == (8, 236, 224)
    assert (report["out_of_range"], report["spanning_over_6_m"]) == (32, 75)
    report = inspect(shared / "odd-files" / "zero-size-labels.json")
    assert (report["labels"], report["zero_size"], report["boxes"]) == (13, 3, 10)

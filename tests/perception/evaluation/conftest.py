import pytest

from tamp.perception import ap_table_from_boxes


@pytest.fixture
def table(tmp_path):
    def measure(detections, truth, aoi_s=(0,), **options):
        for name, rows in (("d.csv", detections), ("t.csv", truth)):
            rows.to_csv(tmp_path / name, index=False)
        return ap_table_from_boxes(tmp_path / "d.csv", tmp_path / "t.csv", aoi_s=aoi_s, **options)

    return measure

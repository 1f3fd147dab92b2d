import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from tamp.data import open_dataset
from tamp.perception.levels import Detections
from tamp.pipeline import ViewSettings
from tamp.pipeline.frame_views import choose_frame, view_frame
from tamp.report.figures import style, window3d
from tamp.report.figures.birdseye import MAX_WIDTH_M, choose_window, panel_figure, panels_figure
from tests.data.builders import vehicle_boxes, write_dataset

STRAY = [0, -7.5, -4.7, 4, 2, 1.5, 0]


class KnownDetector:
    """Finds three of frame 3's four vehicles and one stray box; sends x 4..8, y 4..8 if asked."""

    config = SimpleNamespace(range_m=(-16, -12, -9, 16, 12, 0))

    def prepare(self, points):
        return points

    def detect(self, prepared, levels):
        results = []
        for level in levels:
            masks = np.zeros((2, 6, 8), bool)
            masks[0], masks[1, 4, 5] = True, level.volume_mb > 0
            boxes = np.vstack([vehicle_boxes(1.0)[1:], STRAY])
            sent = (0, round(level.volume_mb * 125_000))
            results.append(Detections(boxes, np.linspace(0.9, 0.3, 4), 0.1, sent, masks))
        return results


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return open_dataset(write_dataset(tmp_path_factory.mktemp("raw"), scenes=["_a-$b^$"]))


@pytest.fixture(scope="module")
def views(dataset):
    settings = ViewSettings(frame=3, volumes_mb=[0, 2], aoi_s=[0, 0.1, 0.5])
    return view_frame(replace(dataset, synthetic=True), KnownDetector(), settings)


def test_panels_count_matches_at_each_level_and_age(views):
    assert [panel.title for panel in views[::3]] == ["Nothing sent, age 0 s", "2 Mb sent, age 0 s"]
    assert [panel.sent.sum() for panel in views] == [0, 0, 0, 1, 1, 1]  # not the receiver's own
    assert [(panel.title, panel.caption) for panel in views[3:]] == [
        ("2 Mb sent, age 0 s", "3 of 4 found, 1 false"),
        ("2 Mb sent, age 0.1 s", "3 of 4 found, 1 false"),
        ("2 Mb sent, age 0.5 s", "1 of 4 found, 3 false"),  # only the parked one
    ]
    np.testing.assert_allclose(views[5].truth[:, :6], vehicle_boxes(0.5)[:, :6], atol=1e-5)


def test_a_title_names_the_age_only_if_one_is_asked_for(dataset):
    def titles(detector, **options):
        panels = view_frame(dataset, detector, ViewSettings(frame=3, **options))
        return [panel.title for panel in panels]

    assert titles(KnownDetector(), volumes_mb=[0, 2]) == ["Nothing sent", "2 Mb sent"]
    assert titles(None) == ["Points and ground truth"]
    assert titles(None, aoi_s=[0, 0.1]) == ["Age 0 s", "Age 0.1 s"]


def test_things_are_drawn_where_they_are(views):
    panel = views[3]
    figure = panel_figure(panel)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]

    def colour_at(*xy_m):
        x, y = figure.axes[0].transData.transform(panel.backdrop.window.turn(np.array(xy_m)))
        return np.median(pixels[int(y) - 4 : int(y) + 5, int(x) - 4 : int(x) + 5], axis=(0, 1))

    red, green, _ = colour_at(6.5, 7)
    assert red - green > 15  # the second sensor's pink
    assert np.ptp(colour_at(-10, 7)) < 5 and colour_at(-10, 7).min() > 240
    red, green, _ = colour_at(*vehicle_boxes(1.0)[1, :2])
    assert green - red > 40
    assert colour_at(*vehicle_boxes(1.0)[0, :2]).max() < 220  # the missed vehicle is grey


def test_figures_keep_names_as_text_and_say_synthetic(views):
    figure = panels_figure(views[::3])
    assert "(synthetic)" in figure.get_suptitle()
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert [label for label in labels if "sent" in label] == [r"Cells sent by \$b^\$"]
    assert np.asarray(Image.open(io.BytesIO(style.render(figure, dpi=40)))).std() > 5


def test_3d_points_are_coloured_in_sent_cells(views):
    xyz = np.array([[6.0, 6, 0], [-6, 6, 0], [600, 6, 0]])
    colours = window3d.point_colours(views[3], 1, xyz)
    assert (colours[:, 0] > colours[:, 2]).tolist() == [True, False, False]


def test_busy_frame_can_serve_the_ages(dataset):
    assert choose_frame(dataset, ViewSettings(aoi_s=[0, 1]))[1] == 3
    assert choose_frame(dataset, ViewSettings(aoi_s=[0, 1], labels="later"))[1] == 0


def road(distances_m, yaw):
    boxes = np.tile([0.0, 0, -4, 4, 2, 1.5, yaw], (len(distances_m), 1))
    boxes[:, :2] = np.outer(distances_m, [np.cos(yaw), np.sin(yaw)])
    return boxes


@pytest.mark.parametrize("yaw", [0.3, 1.4, -2.0])
def test_window_lays_the_road_level_and_keeps_the_busy_stretch(yaw):
    boxes = road([-190, -20, 0, 15, 40, 70, 195], yaw)
    window = choose_window(boxes, np.zeros((1, 2)))
    assert abs(np.sin(window.yaw - yaw)) < 1e-9 and window.size_m[0] <= MAX_WIDTH_M
    assert window.holds(boxes[:, :2]).tolist() == [False, *[True] * 5, False]
    assert choose_window(boxes, np.zeros((1, 2)), 420).holds(boxes[:, :2]).all()


def test_window_without_traffic_holds_the_sensors():
    sensors_m = np.array([[0.0, 0], [10, 60]])
    assert choose_window(np.empty((0, 7)), sensors_m).holds(sensors_m).all()

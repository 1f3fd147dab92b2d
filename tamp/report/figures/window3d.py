"""A frame in an interactive 3D window. Needs the Open3D extra."""

import os
import sys
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.report.figures.birdseye import Panel, box_groups, sensor_colour

_CORNERS = np.array(list(np.ndindex(2, 2, 2)))  # of a unit cube
_EDGE_RADIUS_M = 0.07
_UNSENT = "#B4BCC8"


def _load_open3d() -> Any:
    """Import Open3D, or raise an `InputError` that says what a window lacks here."""
    try:
        import open3d
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "open3d":
            raise InputError(
                "the 3D window needs Open3D: pip install 'tamp-cp[open3d]', or pip install open3d"
            ) from None
        raise InputError(
            f"Open3D is installed but does not load: {error}. "
            "On Debian or Ubuntu: apt install libusb-1.0-0 libgl1 libegl1 libgomp1"
        ) from None
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        raise InputError("the 3D window needs a display, and DISPLAY is not set")
    return open3d


def show(panel: Panel) -> None:
    """Open the window and return when the user closes it."""
    open3d = _load_open3d()
    viewer = open3d.visualization.Visualizer()
    title = f"tamp: {panel.backdrop.title}: {panel.title}"
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        opened = viewer.create_window(title, width=1280, height=800)
    if not opened:
        raise InputError("Open3D could not open a window: check DISPLAY and the OpenGL driver")
    try:
        for geometry in _geometries(open3d, panel):
            viewer.add_geometry(geometry)
        options = viewer.get_render_option()
        options.point_size, options.light_on = 2.0, False
        _aim(viewer.get_view_control(), panel)
        viewer.run()
    finally:
        viewer.destroy_window()


def point_colours(panel: Panel, place: int, xyz: Floats) -> Floats:
    """(N, 3) RGB in 0..1 for a sensor's (N, 3) points; with a detector, grey unless sent."""
    coloured = np.full(len(xyz), panel.detections is None)
    if panel.sent is not None and panel.backdrop.range_m is not None:
        low, high = np.array(panel.backdrop.range_m).reshape(2, 3)[:, :2]
        share = (xyz[:, :2] - low) / (high - low)
        inside = ((share >= 0) & (share < 1)).all(axis=1)
        column, row = (share[inside] * panel.sent.shape[:0:-1]).astype(int).T
        coloured[inside] = panel.sent[place, row, column]
    return np.where(coloured[:, None], to_rgb(sensor_colour(place)), to_rgb(_UNSENT))


def _geometries(open3d: Any, panel: Panel) -> list[Any]:
    vectors = open3d.utility.Vector3dVector
    geometries = []
    for place, points in enumerate(panel.backdrop.points):
        xyz = points[np.isfinite(points[:, :3]).all(axis=1), :3].astype(np.float64)
        if len(xyz):
            cloud = open3d.geometry.PointCloud(vectors(xyz))
            cloud.colors = vectors(point_colours(panel, place, xyz))
            geometries.append(cloud)
        sensor = open3d.geometry.TriangleMesh.create_sphere(0.6)
        sensor.translate(panel.backdrop.sensors_m[place])
        geometries.append(sensor.paint_uniform_color(to_rgb(sensor_colour(place))))
    for boxes, look in box_groups(panel):
        colour = to_rgb(look["edgecolor"])
        geometries += [_wire_frame(open3d, box).paint_uniform_color(colour) for box in boxes]
    return geometries


def _wire_frame(open3d: Any, box: Floats) -> Any:
    """Each edge as a thin bar, because OpenGL draws lines one pixel wide whatever is asked."""
    frame = open3d.geometry.TriangleMesh()
    for along in np.eye(3, dtype=bool):
        size_m = along * box[3:6] + 2 * _EDGE_RADIUS_M
        for corner in np.unique(_CORNERS * ~along, axis=0):
            frame += frame.create_box(*size_m).translate(corner * box[3:6])
    turn = open3d.geometry.get_rotation_matrix_from_xyz((0, 0, box[6]))
    return frame.rotate(turn).translate(box[:3], relative=False)


def _aim(control: Any, panel: Panel) -> None:
    """Look down at the PNG's part of the scene, from its lower edge."""
    window = panel.backdrop.window
    cos, sin = np.cos(window.yaw), np.sin(window.yaw)
    right, ahead = np.array([cos, sin, 0]), np.array([-sin, cos, 0])
    target = window.centre_m[0] * right + window.centre_m[1] * ahead
    target[2] = np.median(panel.truth[:, 2]) if len(panel.truth) else 0.0
    forward = (ahead + np.array([0, 0, -1])) / np.sqrt(2)
    camera_from_world = np.eye(4)
    camera_from_world[:3, :3] = right, np.cross(forward, right), forward
    eye = target - 0.65 * window.size_m[0] * forward
    camera_from_world[:3, 3] = -camera_from_world[:3, :3] @ eye
    camera = control.convert_to_pinhole_camera_parameters()
    camera.extrinsic = camera_from_world
    control.convert_from_pinhole_camera_parameters(camera, allow_arbitrary=True)

"""Measure your own detector: register it, and `infer` resumes it and shares it out under torchrun.

This one needs no training. Each sender thins its raised points to a grid and sends those, and the
receiver puts a box around each cluster. A `torch.nn.Module` is registered in the same way.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from tamp.data import generate_scenes
from tamp.perception import ap_table, infer, register_model

BYTES_PER_POINT = 12
CELL_M = 0.5


def detect(clouds, level):
    """From each sensor's (N, 4) points in the receiver's frame. `level` is the grid, in metres."""
    ground_m = np.median(clouds[0][:, 2])
    own, *others = (cloud[cloud[:, 2] > ground_m + 0.4, :3] for cloud in clouds)
    sent = [cloud[np.unique(cloud // level, axis=0, return_index=True)[1]] for cloud in others]
    points = np.concatenate([own, *sent])

    cells = tuple(((points[:, :2] - points[:, :2].min(0)) / CELL_M).astype(int).T)
    occupied = np.zeros(np.max(cells, axis=1) + 1, bool)
    occupied[cells] = True
    clusters, count = ndimage.label(ndimage.binary_dilation(occupied))
    found = [points[clusters[cells] == number] for number in range(1, count + 1)]
    boxes = np.array([box_around(cluster, ground_m) for cluster in found])
    scores = 1 / (1 + np.abs(boxes[:, 3:5] - (4.5, 1.9)).sum(1))  # how much like a car
    return boxes, scores, [0, *(BYTES_PER_POINT * len(cloud) for cloud in sent)]


def box_around(points, ground_m):
    """x, y, z, l, w, h, yaw of the smallest box, with its length along the yaw."""
    yaws = np.radians(np.arange(0, 180, 3))
    turned = (points[:, 0] + 1j * points[:, 1])[:, None] * np.exp(-1j * yaws)
    lengths, widths = np.ptp(turned.real, axis=0) + 0.1, np.ptp(turned.imag, axis=0) + 0.1
    best = np.argmin(lengths * widths + (widths > lengths))
    low, high = (f(turned.real[:, best]) + 1j * f(turned.imag[:, best]) for f in (min, max))
    centre, height = (low + high) / 2 * np.exp(1j * yaws[best]), points[:, 2].max() - ground_m
    position = centre.real, centre.imag, ground_m + height / 2
    return *position, lengths[best], widths[best], height, yaws[best]


model = register_model("clusters", detect, version="1", levels=[0.25, 1, 4])

with tempfile.TemporaryDirectory() as folder:
    scenes = generate_scenes(Path(folder, "scenes"), sequences=1, frames=6, scenario="corridor")
    run = infer(scenes, model, Path(folder, "run"))
    table = ap_table(run, aoi_s=[0, 0.1], resamples=0)
    print("On synthetic scenes; the threshold column holds the model's level")
    print(table.rows[["threshold", "volume_bytes", "aoi_s", "ap_50"]].to_string(index=False))

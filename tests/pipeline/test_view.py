import ctypes
import ctypes.util
import importlib.util
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image, ImageGrab

from tests.data.builders import write_dataset


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("raw"))


def pixels_near(image, colour, tolerance=12):
    return int((np.abs(np.asarray(image.convert("RGB"), int) - colour) <= tolerance).all(-1).sum())


def test_picture_without_a_checkpoint(cli, raw, tmp_path):
    out = tmp_path / "new" / "v1.2.png"
    result = cli("view", raw, "--out", out, "--sequence", "11-12/seq-1", "--frame", 2)
    assert (result.code, result.out, result.err) == (0, f"{out}\n", "")
    with Image.open(out) as image:
        assert min(pixels_near(image, colour) for colour in [(0, 114, 178), (204, 121, 167)]) > 50


def test_a_panel_for_each_level_and_age(cli, raw, tmp_path):
    from tests.perception.tiny import write_checkpoint

    options = ["--checkpoint", write_checkpoint(tmp_path / "net"), "--receiver", "edge"]
    options += ["--threshold", 2, "--volume-mb", 0.05, "--aoi", "0,0.4", "--intensity"]
    assert cli("view", raw, "--out", tmp_path / "a.svg", *options).code == 0
    drawing = (tmp_path / "a.svg").read_text()  # matplotlib keeps each text as a comment
    for text in ("Nothing sent, age 0 s", "Nothing sent, age 0.4 s", "Mb sent, age 0.4 s"):
        assert text in drawing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--frame", 4], "no frame 4; it has 0 to 3"),
        (["--sequence", "11-12/seq-9"], "no sequence"),
        (["--threshold", 0.1], "needs a checkpoint"),
        (["--aoi", 5], "no ground truth up to 5 s earlier"),
        (["--aoi", -1], "0 s or more"),
        (["--labels", "sooner"], "not one of earlier, later"),
        (["--width-m", 0], "width 0.0 m"),
        (["--out", "a.bmp"], "must end in .png"),
    ],
)
def test_impossible_requests(cli, raw, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    result = cli("view", raw, *options)
    assert result.code == 2 and message in result.err
    assert not list(tmp_path.iterdir())


def test_without_open3d_the_picture_is_still_written(cli, raw, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "open3d", None)
    result = cli("view", raw, "--out", tmp_path / "a.png", "--window")
    assert result.code == 2 and "tamp-cp[open3d]" in result.err
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.fixture
def display(absent):
    """A private X server."""
    if not (shutil.which("Xvfb") and ctypes.util.find_library("Xtst")):
        absent("needs Xvfb and libXtst")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x900x24", "-noreset"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f":{server.stdout.readline().strip()}"
        finally:
            server.terminate()


def wait_for(condition, process):
    deadline_s = time.monotonic() + 180
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline_s
        time.sleep(0.5)


def test_window_shows_the_frame_follows_the_mouse_and_closes(absent, display, raw, tmp_path):
    if not importlib.util.find_spec("open3d"):
        absent("needs Open3D")
    x11, xtest = (ctypes.CDLL(ctypes.util.find_library(name)) for name in ("X11", "Xtst"))
    x11.XOpenDisplay.restype = ctypes.c_void_p
    server = ctypes.c_void_p(x11.XOpenDisplay(display.encode()))

    def send(kind, *arguments):
        getattr(xtest, f"XTestFake{kind}Event")(server, *arguments, 0)
        x11.XSync(server, 0)

    def box_edges():
        return pixels_near(ImageGrab.grab(xdisplay=display), (31, 41, 55), 3)

    command = [sys.executable, "-m", "tamp", "view", raw, "--window", "--out", tmp_path / "a.png"]
    environment = {name: value for name, value in os.environ.items() if "WAYLAND" not in name}
    with subprocess.Popen(command, env=environment | {"DISPLAY": display}) as process:
        try:
            wait_for(lambda: box_edges() > 2000, process)
            assert pixels_near(ImageGrab.grab(xdisplay=display), (204, 121, 167)) > 500
            before = box_edges()
            send("Motion", -1, 600, 400)
            for pressed in (1, 0) * 8:
                send("Button", 5, pressed)  # the wheel zooms
            wait_for(lambda: abs(box_edges() - before) > before / 20, process)
            send("Key", x11.XKeysymToKeycode(server, ord("q")) & 0xFF, 1)
            assert process.wait(60) == 0
        finally:
            process.kill()
            x11.XCloseDisplay(server)

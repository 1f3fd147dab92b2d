"""An option is declared once, and reaches both keywords and flags."""

from dataclasses import FrozenInstanceError, replace

import pytest
import typer
from typer.testing import CliRunner

from tamp import InputError
from tamp.cli._options import with_flags
from tamp.data.settings import DatasetSettings
from tamp.perception import DetectorSettings, Receiver
from tamp.perception.runs.settings import InferenceSettings


def test_values_are_normalised_and_frozen():
    settings = InferenceSettings(receiver="edge", thresholds=iter([0.1, 0.2]))
    assert settings.receiver is Receiver.EDGE
    assert settings.thresholds == (0.1, 0.2)
    with pytest.raises(FrozenInstanceError):
        settings.fast = True
    with pytest.raises(InputError, match="'roof' is not one of ego, edge"):
        replace(settings, receiver="roof")


def test_keywords_win_over_the_object_and_unknown_ones_are_refused():
    wider = InferenceSettings(receiver="edge", fast=True, thresholds=[0.1])
    assert DetectorSettings.of(wider, {"fast": False}) == DetectorSettings(receiver="edge")
    with pytest.raises(TypeError, match="reciever"):
        DetectorSettings.of(None, {"reciever": "edge"})


def test_the_docstring_lists_each_option():
    assert "tf32: Allow TF32" in InferenceSettings.__doc__


def test_flags_arrive_as_settings_objects():
    received = []

    @with_flags(without=("tf32",), aliases={"thresholds": "--threshold"})
    def command(name: str, frames: DatasetSettings, settings: InferenceSettings):
        received.extend([name, frames, settings])

    app = typer.Typer()
    app.command()(command)
    words = ["x", "--threshold", "0,0.5", "--intensity", "--sequences", "a, b", "--frame-rate", "5"]
    assert CliRunner().invoke(app, words).exit_code == 0
    assert received == [
        "x",
        DatasetSettings(sequences=("a", "b"), frame_rate_hz=5),
        InferenceSettings(thresholds=(0, 0.5), keep_intensity=True),
    ]
    assert CliRunner().invoke(app, ["x", "--tf32"]).exit_code == 2


def test_settings_of_another_class_are_refused_where_an_option_would_be_lost():
    assert InferenceSettings.of(DetectorSettings(fast=True), {}).fast
    assert DetectorSettings.of(DatasetSettings(), {}) == DetectorSettings()
    with pytest.raises(TypeError, match="DatasetSettings sets split, which DetectorSettings"):
        DetectorSettings.of(DatasetSettings(split="val"), {})

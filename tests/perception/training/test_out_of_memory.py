import pytest
import torch

from tamp import InputError
from tamp.perception.models.stages import Pillars
from tamp.perception.training import driver, learner
from tamp.perception.training.folder import RECORD, STATE, read_settings, read_state

OPTIONS = {"epochs": 2, "batch": 3}  # three steps an epoch


def no_room(*_, **__):
    raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 626.00 MiB")


def stop_at_frame(number, quick, monkeypatch):
    """The frame fails after its forward pass, which has moved the batch norm statistics."""
    frame_loss, calls = learner.frame_loss, iter(range(99))

    def failing(*arguments, **options):
        loss = frame_loss(*arguments, **options)
        return no_room() if next(calls) == number else loss

    with monkeypatch.context() as patch, pytest.raises(InputError) as caught:
        patch.setattr(learner, "frame_loss", failing)
        quick(**OPTIONS)
    return str(caught.value)


def test_every_finished_step_is_kept_and_the_failed_one_leaves_no_trace(quick, monkeypatch):
    unbroken = quick("unbroken", **OPTIONS)
    said = stop_at_frame(7, quick, monkeypatch)
    assert "--crop-m 16 or --precision bf16; it goes on after step 2" in said
    resumed = quick(**OPTIONS)
    for name in ("weights.safetensors", RECORD):
        assert (resumed.path / name).read_bytes() == (unbroken.path / name).read_bytes()


def test_the_options_that_are_named_may_change_and_are_recorded(quick, monkeypatch, capsys):
    stop_at_frame(4, quick, monkeypatch)
    with pytest.raises(InputError, match="seed 0, not 1"):
        quick(**OPTIONS, seed=1)
    result = quick(**OPTIONS, crop_m=16, precision="bf16")
    assert "Resuming after step 1 of 6" in capsys.readouterr().err
    with pytest.raises(InputError, match="crop_m 16, not 8"):
        quick(**OPTIONS, crop_m=8, precision="bf16")
    quick(**OPTIONS, crop_m=16, precision="bf16")
    earlier = read_settings(result.path / RECORD)["earlier"]
    assert earlier == [{"until_step": 1, "crop_m": None, "precision": "fp32"}]


def test_an_epoch_outlives_its_validation(quick, monkeypatch, tmp_path):
    validate = driver.TrainingLoop._validate

    def without_room(*arguments):
        with monkeypatch.context() as inner:
            inner.setattr(Pillars, "to", no_room)
            return validate(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(driver.TrainingLoop, "_validate", without_room)
        for name in ("out", "without"):
            with pytest.raises(InputError, match=r"epoch 1 is saved.*--validation-frames 0"):
                quick(name, batch=8)
    assert read_state(tmp_path / "out" / STATE).step == 1
    assert set(quick(batch=8).history[0]["ap"]) == {"corridor", "intersection"}
    assert quick("without", batch=8, validation_frames=0).history[0]["ap"] == {}


def test_no_room_for_the_optimiser_is_explained(quick, monkeypatch):
    monkeypatch.setattr(torch.optim.AdamW, "step", no_room)
    with pytest.raises(InputError, match="no memory for the network and its optimiser"):
        quick()

"""CUDA is played by patches, which raise torch's own messages."""

import warnings

import pytest
import torch

from tamp import InputError, TampWarning
from tamp.perception import devices
from tamp.perception.devices import describe_device, resolve_device

NO_KERNEL = (
    "CUDA error: no kernel image is available for execution on the device\n"
    "For debugging consider passing CUDA_LAUNCH_BLOCKING=1"
)
OLD_DRIVER = (
    "The NVIDIA driver on your system is too old (found version 12020). Please update your GPU "
    "driver by downloading and installing a new version"
)


def failing(message):
    def fail(*_, **__):
        raise RuntimeError(message)

    return fail


@pytest.fixture
def four_cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: f"Card {device.index}")


@pytest.fixture
def no_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "hip", None)
    monkeypatch.setattr(torch.version, "cuda", "13.0")


def test_each_torchrun_worker_takes_and_probes_its_own_gpu(four_cards, monkeypatch):
    probed = []
    monkeypatch.setattr(devices, "_compute_on", probed.append)
    monkeypatch.setenv("LOCAL_RANK", "2")
    found = [resolve_device(name) for name in ("auto", "cuda", "cuda:0")]
    assert list(map(str, found)) == ["cuda:2", "cuda:2", "cuda:0"] and probed == found
    assert describe_device(found[0], "auto") == "cuda:2 (Card 2)"
    with pytest.raises(InputError, match="only 4"):
        resolve_device("cuda:4")


def test_a_card_that_is_counted_but_runs_no_kernel_is_passed_over(four_cards, monkeypatch):
    monkeypatch.setattr(torch, "ones", failing(NO_KERNEL))
    with pytest.warns(TampWarning, match="on the CPU: .*no kernel image.*CUDA 12.6 build"):
        device = resolve_device()
    assert describe_device(device, "auto") == (
        "cpu (torch cannot compute on cuda:0: "
        "CUDA error: no kernel image is available for execution on the device)"
    )
    with pytest.raises(InputError, match=r"--device cuda: .*no kernel image.*CUDA 12.6 build"):
        resolve_device("cuda")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(InputError, match=r"--device auto: .*no kernel image"):
        resolve_device()


def test_an_old_driver_is_named_with_what_to_install(no_card, monkeypatch):
    monkeypatch.setattr(torch.cuda, "init", failing(OLD_DRIVER))
    with pytest.warns(TampWarning, match=r"too old \(found version 12020\).*driver 580"):
        assert resolve_device().type == "cpu"


@pytest.mark.parametrize(
    ("build", "said"), [("13.0", "Found no NVIDIA driver"), (None, "built without CUDA")]
)
def test_with_no_gpu_the_reason_is_given_but_is_no_warning(no_card, monkeypatch, build, said):
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(torch.cuda, "init", failing("Found no NVIDIA driver on your system. Pl"))
    with warnings.catch_warnings(action="error"):
        device = resolve_device()
    assert said in describe_device(device, "auto")
    assert describe_device(device, "cpu") == "cpu"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("cuda", "--device cpu"),
        ("cuda:1", "--device cpu"),
        ("gpu", "not a torch"),
        ("meta", "cannot"),
    ],
)
def test_a_device_that_is_not_there_is_an_error(monkeypatch, name, said):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match=f"--device {name}: .*{said}"):
        resolve_device(name)


@pytest.mark.parametrize("allowed", [False, True])
def test_a_users_model_may_use_torchs_old_switches_inside_tf32_allowed(allowed):
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    before = cudnn.allow_tf32, matmul.allow_tf32
    with devices.tf32_allowed(allowed):
        with cudnn.flags(enabled=False):
            pass
        assert (cudnn.allow_tf32, matmul.allow_tf32) == (allowed, allowed)
        assert torch.get_float32_matmul_precision() == ("high" if allowed else "highest")
    assert (cudnn.allow_tf32, matmul.allow_tf32) == before

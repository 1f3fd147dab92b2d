"""`auto` on a stand-in accelerator, with a clock that the engines' `fuse` alone advances."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tamp import InputError, TampWarning
from tamp.perception import Detector, Level, load_checkpoint
from tamp.perception.engines import runner
from tamp.perception.engines.dense import DenseNetwork
from tamp.perception.engines.sparse.network import SparseNetwork
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import clumps, write_checkpoint

OTHER = {"dense": "sparse", "sparse": "dense"}
FULL = torch.cuda.OutOfMemoryError("CUDA out of memory")


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    one_block = {"repeats": (0,), "strides": (2,), "widths": (8,), "upsample_strides": (1,)}
    folder = tmp_path_factory.mktemp("checkpoint")
    return load_checkpoint(write_checkpoint(folder, upsample_widths=(4,), **one_block))


@pytest.fixture
def engines(monkeypatch):
    """Set each engine's `ms` a call and its `errors`; read the `calls`."""
    state = SimpleNamespace(now_ms=0, ms={"dense": 10, "sparse": 30}, errors={}, calls=[])

    def watch(name, kind):
        def fuse(*arguments, real=kind.fuse):
            warming_up = name not in state.calls
            state.now_ms += state.ms[name] + warming_up * 10_000 / state.ms[name]
            state.calls.append(name)
            if name in state.errors:
                raise state.errors[name]
            return real(*arguments)

        monkeypatch.setattr(kind, "fuse", fuse)

    watch("dense", DenseNetwork)
    watch("sparse", SparseNetwork)
    monkeypatch.setattr(runner, "time", SimpleNamespace(perf_counter_ns=lambda: state.now_ms * 1e6))
    with other_device():
        yield state


def scores(detector):
    return detector.detect(detector.prepare(clumps(detector.config)), [Level(0.03)])[0].scores


@pytest.mark.parametrize("faster", OTHER)
def test_auto_keeps_the_engine_that_is_faster_once_warm(checkpoint, engines, faster):
    engines.ms = {faster: 10, OTHER[faster]: 30}
    detector = Detector(checkpoint, device=DEVICE)
    first = scores(detector)
    assert (detector.engine, detector.engine_reason) == ("auto", "")
    scores(detector)
    assert detector.engine == faster
    assert detector.engine_reason == f"10 ms a frame against 30 ms for {OTHER[faster]}"
    engines.calls.clear()
    np.testing.assert_array_equal(scores(detector), first)
    assert engines.calls == [faster]


@pytest.mark.parametrize(
    ("broken", "frames_before", "error", "said"),
    [
        ("dense", 0, FULL, r"ran out of memory \(CUDA out of memory\)"),
        ("dense", 2, RuntimeError("cuDNN error\nat length"), r"failed \(cuDNN error\)"),
        ("sparse", 1, NotImplementedError("no sort here"), r"failed \(no sort here\)"),
    ],
)
def test_auto_goes_on_with_the_other_engine(
    checkpoint, engines, broken, frames_before, error, said
):
    expected = scores(Detector(checkpoint, device=DEVICE, engine=OTHER[broken]))
    detector = Detector(checkpoint, device=DEVICE)
    for _ in range(frames_before):
        scores(detector)
    engines.errors[broken] = error
    with pytest.warns(TampWarning, match=f"{broken} engine {said}; going on with {OTHER[broken]}"):
        np.testing.assert_array_equal(scores(detector), expected)
    assert len(expected) and detector.engine == OTHER[broken]


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize(("engine", "tried"), [("dense", {"dense"}), ("auto", set(OTHER))])
def test_with_no_engine_left_the_error_is_shown(checkpoint, engines, engine, tried):
    engines.errors = dict.fromkeys(OTHER, FULL)
    with pytest.raises(InputError, match="runs out of memory"):
        scores(Detector(checkpoint, device=DEVICE, engine=engine))
    assert set(engines.calls) == tried


def test_on_a_cpu_auto_is_sparse_with_no_trial(checkpoint, engines):
    detector = Detector(checkpoint, device="cpu")
    scores(detector)
    assert (detector.engine, engines.calls) == ("sparse", ["sparse"])

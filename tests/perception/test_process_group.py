import pytest
import torch
from torch import distributed

from tamp import InputError
from tamp.perception.process_group import ProcessGroup, join_process_group, spare_cores

DUPLICATE = (
    "NCCL error in: NCCLUtils.cpp:77, invalid usage, NCCL version 2.27.5\n"
    "ncclInvalidUsage: This usually reflects invalid usage of NCCL library.\nLast error:\n"
    "Duplicate GPU detected : rank 1 and rank 0 both on CUDA device 1000"
)


@pytest.mark.parametrize(
    ("call", "use"),
    [
        ("all_gather_object", lambda: ProcessGroup(1, 2).gather(int)),
        ("all_reduce", lambda: ProcessGroup(1, 2).add_up(torch.zeros(1))),
        ("init_process_group", lambda: join_process_group().__enter__()),
    ],
)
def test_the_backends_own_words_show_through(monkeypatch, call, use):
    def fail(*_, **__):
        raise distributed.DistBackendError(DUPLICATE)

    monkeypatch.setattr(distributed, call, fail)
    for key, value in {"WORLD_SIZE": 2, "RANK": 1, "MASTER_ADDR": "", "MASTER_PORT": ""}.items():
        monkeypatch.setenv(key, str(value))
    with pytest.raises(InputError, match=r"worker 1 of 2.*Duplicate GPU detected.*\nNCCL_DEBUG"):
        use()


@pytest.mark.parametrize(("allowed", "neighbours", "cores"), [(16, 1, 16), (7, 2, 3), (1, 4, 1)])
def test_the_allowed_cores_are_shared(monkeypatch, allowed, neighbours, cores):
    monkeypatch.setattr("joblib.cpu_count", lambda: allowed)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(neighbours))
    assert spare_cores() == cores


def test_a_gpu_becomes_the_current_one_outside_torchrun_too(monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    for device in ("cuda:1", "cpu"):
        with join_process_group(torch.device(device)):
            assert chosen == [torch.device("cuda:1")]

import pytest
import torch

from tamp.perception import devices


@pytest.mark.parametrize(
    ("said", "is_memory"),
    [
        ("CUDA out of memory. Tried to allocate 2.00 GiB", True),
        ("GET was unable to find an engine to execute this computation", True),
        ("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED", True),
        ("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", True),
        ("Unable to find a valid cuDNN algorithm to run convolution", True),
        ("cuDNN error: CUDNN_STATUS_BAD_PARAM", False),
    ],
)
def test_each_librarys_words_for_a_full_memory(said, is_memory):
    assert devices.is_out_of_memory(RuntimeError(said)) == is_memory


def test_no_batch_reaches_2_to_the_31_elements_however_large_the_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**40, 2**40))
    for name in "memory_reserved", "memory_allocated":
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    elements = 400 * 400 * 384  # the neck's input, for one level at RCooper's size
    assert devices.levels_that_fit(4 * elements, torch.device("cuda")) == 2**31 // elements == 34

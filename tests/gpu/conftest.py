"""These tests put each tensor on the GPU themselves, so one that is made without a device shows.

`TORCH_GNR_TEST_DEVICE=cpu` rehearses them without a GPU.
"""

import os

import pytest
import torch


@pytest.fixture
def gpu():
    device = torch.device(os.environ.get("TORCH_GNR_TEST_DEVICE", "cuda"))
    if device.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA GPU")
    yield device
    torch.compiler.reset()


@pytest.fixture
def cuda(gpu):
    if gpu.type != "cuda":
        pytest.skip("there is no CUDA GPU")
    return gpu

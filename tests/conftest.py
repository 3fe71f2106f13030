import contextlib
import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_finish():
    """The test files import millions of objects, which every full collection would walk again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Tensors that the test makes land on this device."""
    device = torch.device(request.param)
    # A default device slows down every operation, and the CPU needs none.
    with contextlib.nullcontext() if device.type == "cpu" else device:
        yield device


@pytest.fixture
def float64(device):
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCH_GNR_DATA"):
        pytest.skip("TORCH_GNR_DATA is not set")
    return Path(os.environ["TORCH_GNR_DATA"])

import gc

import pytest
import torch
import torch.nn.functional as F

from tests.support import blobs, mlp
from torch_gnr import GradRegNewton


def live():
    objects = gc.get_objects()
    tensors = [o for o in objects if type(o) is torch.Tensor]
    return len(objects), len(tensors), sum(t.numel() for t in tensors)


@pytest.mark.parametrize(("stochastic", "steps"), [(True, 600), (False, 50)])
def test_memory_stays_flat_without_the_garbage_collector(stochastic, steps):
    model, (x, y) = mlp(6, 3), blobs(64)
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, stochastic=stochastic)

    def train(count):
        for step in range(count):
            rows = slice(step % 2, None, 2)
            optimizer.step(lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows]))

    train(100 if stochastic else 20)
    gc.collect()
    gc.disable()
    try:
        before = live()
        train(steps)
        tensors = live()
        gc.collect()
        after = live()
    finally:
        gc.enable()
    assert tensors[1] <= before[1] + 5 and tensors[2] <= before[2] + 200
    assert after[0] <= before[0] + 200

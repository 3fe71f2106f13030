"""A small run for each kind of state. `python -m tests.resumable` writes missing fixtures."""

import copy
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.checkpoint.format import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "checkpoints"
# name: (hidden widths, batch, options)
RUNS = {
    "full_batch": ((12,), 96, {"solver": "cg", "weight_decay": 1e-3}),
    "mini_batch": ((12,), 32, {}),
    "composite": ((), 96, {"l1": 1e-2, "bounds": (-2.0, torch.tensor(3.0))}),
    "paper": ((4,), 96, {"search": "function", "metric": "identity"}),
    "contest": ((12,), 96, {"weight_decay": 1e-3}),
    "secant": ((4,), 96, {"curvature": "secant", "history_size": 3}),
    "solved_batches": ((12,), 32, {"solver": "cg"}),
    "gradient": ((140,), 32, {}),  # It passes no closure.
    "separate": (None, 96, {}),  # These fit a decay to each row, and have no network.
    "sparse": (None, 96, {}),
}
PICKLED_RUNS = ("full_batch", "mini_batch", "composite", "paper", "contest")


class Run:
    def __init__(self, name, data=None):
        hidden, self.batch, options = RUNS[name]
        torch.manual_seed(0)
        decays = nn.ParameterList([torch.ones(96, 2)])
        self.model = decays if hidden is None else mlp(6, *hidden, 3, activation=nn.Tanh)
        self.name, self.data = name, data or blobs(96)
        self.optimizer = GradRegNewton(self.model.parameters(), **options)

    def loss(self, x, y):
        if RUNS[self.name][0] is not None:
            return F.cross_entropy(self.model(x), y)
        height, rate = self.model[0].split(1, 1)
        floor = height[y] / 10 if self.name == "sparse" else 0
        return F.mse_loss(height * (-rate * x.abs()).exp() + floor, 10 / (1 + x.square()))

    def train(self, start, stop):
        plan = self.data, self.batch, stop - start, start
        return train_on_batches(self.optimizer, self.loss, *plan, closure=self.name != "gradient")


def whole_run(name):
    """Return a run's objects after a few steps, to be pickled as they are."""
    run = Run(name)
    run.train(0, 2)
    return {"optimizer": run.optimizer, "model": run.model, "data": run.data, "batch": run.batch}


if __name__ == "__main__":
    FIXTURES.mkdir(exist_ok=True)
    for name in RUNS:
        path = FIXTURES / f"{name}_v{FORMAT_VERSION}.pt"
        if not path.exists():  # A released fixture is never written again.
            run = Run(name)
            run.train(0, 4)
            saved = {"name": name, "data": run.data, "parameters": flat(run.model)}
            saved["optimizer"] = copy.deepcopy(run.optimizer.state_dict())
            torch.save({**saved, "losses": [r.loss for r in run.train(4, 8)]}, path)
    path = FIXTURES / f"optimizers_v{FORMAT_VERSION}.pickle"
    if not path.exists():
        torch.save({name: whole_run(name) for name in PICKLED_RUNS}, path)

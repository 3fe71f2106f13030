"""Models that the defaults were not tuned on, against Adam at its default rate for equal time."""

import statistics
from dataclasses import replace

import torch
import torch.nn.functional as F
from sklearn.datasets import make_friedman1
from torch import Tensor, nn

from .measuring import Result
from .networks import CharacterModel, Workload, classifier, language_model, stack
from .training import OURS, Setting, train

_SECONDS = 5.0


def _tabular() -> Workload:
    x, y = (torch.tensor(part).float() for part in make_friedman1(24_000, noise=1, random_state=0))
    x, y = (x - x.mean(0)) / x.std(0), y[:, None]
    parts = (x[4000:], y[4000:]), (x[:4000], y[:4000])
    return Workload(lambda: stack([10, 128, 128, 1], nn.GELU), *parts, F.mse_loss, F.mse_loss)


def _batch_norm() -> nn.Module:
    def block(fan_in: int, fan_out: int) -> list[nn.Module]:
        return [nn.Conv2d(fan_in, fan_out, 3, 2, 1), nn.BatchNorm2d(fan_out), nn.ReLU()]

    features = [nn.Unflatten(1, (1, 28, 28)), *block(1, 16), *block(16, 32), *block(32, 32)]
    return nn.Sequential(*features, nn.Flatten(), nn.Dropout(0.1), nn.Linear(512, 10))


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.characters, self.head = nn.Embedding(128, 32), nn.Linear(128, 128)
        self.lstm = nn.LSTM(32, 128, batch_first=True)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.lstm(self.characters(text))[0])


def held_out(seeds: int) -> Result:
    tabular = _tabular()
    cases = {
        "tabular regression, MSE": (tabular, 128),
        "the same, on its training rows": (replace(tabular, test=tabular.train), 128),
        "ten layers, % wrong": (classifier(lambda: stack([784, *[128] * 9, 10], nn.ReLU)), 128),
        "1,024 wide, % wrong": (classifier(lambda: stack([784, 1024, 1024, 10], nn.ReLU)), 256),
        "BatchNorm CNN, % wrong": (classifier(_batch_norm), 128),
        "LSTM, nats a character": (language_model(_Recurrent), 32),
        "transformer twice as wide, nats": (language_model(lambda: CharacterModel(128)), 8),
    }
    result = Result()
    for name, (workload, batch) in cases.items():
        row: dict[str, object] = {"model and error": name, "batch": batch}
        for setting in (
            Setting(OURS, batch, _SECONDS),
            Setting("adam", batch, _SECONDS, 1e-3, False),
        ):
            train(workload, replace(setting, seconds=0.05), 0)
            errors = [train(workload, setting, seed)[-1][1] for seed in range(seeds)]
            row[setting.optimizer] = statistics.median(errors)
        result.rows.append(row)
    return result

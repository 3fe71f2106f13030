"""Ten minutes of fine-tuning distilgpt2, with ours and with tuned AdamW.

Both get the same cosine schedule, gradient clipping and weight decay.
"""

import time
from typing import NamedTuple

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from benchmarks.peers.training import warmup_cosine
from benchmarks.peers.tuning import PEER_CONFIG_FOLDER
from benchmarks.problems.fine_tuning import (
    CHECKPOINTS,
    SEQUENCES_IN_A_BATCH,
    load_fine_tuning_task,
    token_loss,
)
from benchmarks.support.measuring import Curve, Result, in_parallel
from examples.support.config import Settings, read_config
from torch_gnr import GradRegNewton

_SECONDS = 600
_VALIDATION_TIMES = (150, 300, 450, _SECONDS)
_ADAMW_LEARNING_RATES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3)
_TUNED_SETTINGS_FILE = PEER_CONFIG_FOLDER / "long_run.toml"


class _AdamWSettings(Settings):
    """The contents of the file of tuned settings."""

    lr: PositiveFloat


class _Run(NamedTuple):
    """The losses of one run."""

    validation_curve: Curve  # One point for each of `_VALIDATION_TIMES`.
    test_loss: float  # At the end.


@torch.no_grad()
def _held_out_loss(model: nn.Module, tokens: Tensor) -> float:
    """Return the mean loss on `tokens`, (sequences, length). Leaves the model in eval mode."""
    model.eval()
    batches = tokens.split(SEQUENCES_IN_A_BATCH)
    return sum(token_loss(model, batch).item() for batch in batches) / len(batches)


def _fine_tune(adamw_lr: float | None) -> _Run:
    """Fine-tune with AdamW at this learning rate, or with ours if it is None."""
    task = load_fine_tuning_task(CHECKPOINTS["distilgpt2"])
    model = task.model
    decay = {"weight_decay": 0.01, "decoupled_weight_decay": True}
    optimizer: torch.optim.Optimizer
    if adamw_lr is None:
        optimizer = GradRegNewton(model.parameters(), **decay)
        peak_lr = 1.0
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=adamw_lr, fused=True, **decay)
        peak_lr = adamw_lr

    curve: Curve = []
    seconds = 0.0
    for validation_time in _VALIDATION_TIMES:
        clock_origin = time.process_time() - seconds  # Validation is not timed.
        while True:
            seconds = time.process_time() - clock_origin
            if seconds >= validation_time:
                break
            optimizer.param_groups[0]["lr"] = peak_lr * warmup_cosine(seconds / _SECONDS)
            optimizer.zero_grad()
            model.train()
            token_loss(model, next(task.train_batches)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        curve.append((seconds, _held_out_loss(model, task.validation_tokens)))
    return _Run(validation_curve=curve, test_loss=_held_out_loss(model, task.test_tokens))


def tune_adamw() -> None:
    """Save the learning rate at which AdamW ends with the lowest validation loss.

    Each learning rate gets a whole run, since short runs choose too low a one.
    """
    runs = in_parallel(_fine_tune, _ADAMW_LEARNING_RATES)
    final_losses = [run.validation_curve[-1][1] for run in runs]
    best_lr = _ADAMW_LEARNING_RATES[final_losses.index(min(final_losses))]
    _TUNED_SETTINGS_FILE.write_text(
        f"# `python -m benchmarks --tune long_run` writes this.\nlr = {best_lr}\n"
    )


def long_run(seeds: int) -> Result:
    """Give both optimizers' validation losses over time and their test losses, for one seed."""
    adamw_lr = read_config(_TUNED_SETTINGS_FILE, _AdamWSettings).lr
    names = ["ours", f"AdamW, {adamw_lr:g}"]
    runs = in_parallel(_fine_tune, [None, adamw_lr])
    result = Result()
    for name, run in zip(names, runs, strict=True):
        row: dict[str, object] = {"optimizer": name}
        for seconds, (_, loss) in zip(_VALIDATION_TIMES, run.validation_curve, strict=True):
            row[f"{seconds} s"] = loss
        row["test"] = run.test_loss
        result.rows.append(row)
    return result

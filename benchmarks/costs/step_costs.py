"""What one step costs beside fused Adam's: calls, reads by the host, memory and time."""

import itertools
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from pydantic import PositiveFloat
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.peers.training import cosine
from benchmarks.peers.tuning import PEERS
from benchmarks.problems.networks import stack
from benchmarks.support.measuring import Curve, Result, in_parallel, peak_megabytes
from benchmarks.support.synchronisations import Synchronisations
from examples.support.config import Settings, read_config
from torch_gnr import GradRegNewton

_MODELS = {
    "MiniLM": "sentence-transformers/all-MiniLM-L6-v2",
    "distilgpt2": "distilbert/distilgpt2",
}
_LONG_RUN_SECONDS, _ADAMW_RATES = 600, (3e-5, 1e-4, 3e-4, 1e-3, 3e-3)
_BEST_RATE = PEERS / "long_run.toml"


class _Operators(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def _python_calls(call: Callable[[], object]) -> int:
    """Of functions written in Python and in C, as `cProfile` counts them."""
    events: list[str] = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call")


def _counted(make: Callable[..., Any], with_closure: bool, batches: int) -> dict[str, object]:
    """The cheapest of some later steps, with its forward and backward passes."""
    torch.manual_seed(0)
    model, data = stack([20, 128, 128, 10], nn.Tanh), torch.randn(batches, 64, 20)
    optimizer, inputs = make(model.parameters()), itertools.cycle(data)

    def step() -> None:
        def closure() -> Tensor:
            optimizer.zero_grad()
            (loss := F.cross_entropy(model(x), labels)).backward()
            return loss

        labels = (x := next(inputs))[:, :10].argmax(1)
        optimizer.step(closure) if with_closure else (closure(), optimizer.step())

    for _ in range(33 if batches > 1 else 2):
        step()
    row: dict[str, object] = {"Python calls": min(_python_calls(step) for _ in range(2))}
    for name, kind in {"ATen calls": _Operators, "host reads": Synchronisations}.items():
        with kind() as counter:
            step()
        row[name] = counter.count
        for _ in range(3 * (batches > 1)):
            step()
    return row


def calls(seeds: int) -> Result:
    cases = {
        "fused Adam": (partial(torch.optim.Adam, fused=True), False, 50),
        "no closure": (GradRegNewton, False, 50),
        "mini-batch closure": (GradRegNewton, True, 50),
        "one batch, secant": (partial(GradRegNewton, curvature="secant"), True, 1),
        "one batch, CG": (partial(GradRegNewton, solver="cg"), True, 1),
    }
    return Result([{"step": name, **_counted(*case)} for name, case in cases.items()])


def _text_model(name: str) -> tuple[nn.Module, Iterator[Tensor], Tensor, Tensor]:
    """The model, and Python source for training, validation and testing, in rows of 64 tokens."""
    import transformers

    transformers.logging.set_verbosity_error()
    torch.manual_seed(0)
    kind = transformers.AutoModelForCausalLM if "gpt" in name else transformers.AutoModel
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))[:60]
    text = " ".join(" ".join(path.read_text().split()) for path in files)
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(name)(text).input_ids)
    rows = tokens.unfold(0, 64, 64)[torch.randperm(len(tokens) // 64)]
    return (
        kind.from_pretrained(name).train(),
        itertools.cycle(rows[64:].split(8)),
        rows[:32],
        rows[32:64],
    )


def _loss(model: Any, tokens: Tensor) -> Tensor:
    if hasattr(model, "lm_head"):
        return model(tokens, labels=tokens).loss
    return F.cross_entropy(model(tokens).pooler_output[:, :4], tokens[:, 0] % 4)


def _footprint(job: tuple[str, str]) -> tuple[float, float, float]:
    """Megabytes of state and at the peak, with the weights, and the seconds of a whole step."""
    (model, batches, *_), way = _text_model(job[0]), job[1]
    make = partial(torch.optim.Adam, lr=1e-4, fused=True) if way == "Adam" else GradRegNewton
    optimizer = make(model.parameters())

    def backward(tokens: Tensor) -> Tensor:
        optimizer.zero_grad()
        (loss := _loss(model, tokens)).backward()
        return loss

    def steps(count: int) -> None:
        for tokens in itertools.islice(batches, count):
            closure = partial(backward, tokens)
            optimizer.step(closure) if way == "closure" else (closure(), optimizer.step())

    peak = peak_megabytes(partial(steps, 2)) + sum(p.nbytes for p in model.parameters()) / 1e6
    for entry in optimizer.state.values():  # An ordinary step comes later in a run.
        entry.update({"factor_age": 1025} if "factor_age" in entry else {})
    start = time.process_time()
    steps(0 if way == "closure" else 3)
    seconds = (time.process_time() - start) / 3
    state = tree_leaves([list(entry.values()) for entry in optimizer.state.values()])
    return sum(t.nbytes for t in state if isinstance(t, Tensor)) / 1e6, peak, seconds


def footprint(seeds: int) -> Result:
    jobs = list(itertools.product(_MODELS.values(), ("Adam", "ours", "closure")))
    found, result = in_parallel(_footprint, jobs), Result()
    for name, adam, ours, closure in zip(_MODELS, *(found[k::3] for k in range(3)), strict=True):
        row = {"model": name, "Adam's state, MB": adam[0], "state": ours[0] / adam[0]}
        row |= {"Adam's peak, MB": adam[1], "peak": ours[1] / adam[1]}
        row |= {"peak, closure": closure[1] / adam[1], "whole step": ours[2] / adam[2]}
        result.rows.append(row)
    return result


def vocabulary(seeds: int) -> Result:
    """Give the peak memory of a tested step over that of an ordinary one, where logits fill it."""
    import transformers

    torch.manual_seed(0)
    config = transformers.GPT2Config(n_layer=2, n_embd=64, n_head=2, use_cache=False)
    model = transformers.GPT2LMHeadModel(config)
    tokens = torch.randint(config.vocab_size, (8, 256))
    optimizer = GradRegNewton(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = _loss(model, tokens)
        loss.backward()
        return loss

    tested = peak_megabytes(lambda: optimizer.step(closure))
    ordinary = peak_megabytes(lambda: (closure(), optimizer.step()))
    return Result([{"ordinary, MB": ordinary, "tested ÷ this": tested / ordinary}])


def _fine_tuned(lr: float | None) -> tuple[Curve, float]:
    """With AdamW at this rate, or with ours: validation losses, and the test loss at the end."""
    model, batches, validation, test = _text_model(_MODELS["distilgpt2"])
    decay = dict(weight_decay=0.01, decoupled_weight_decay=True)
    make = partial(torch.optim.Adam, lr=lr, fused=True) if lr else GradRegNewton
    optimizer, curve, spent = make(model.parameters(), **decay), [], 0.0

    def held_out(rows: Tensor) -> float:
        with torch.no_grad():
            return sum(_loss(model.eval(), part).item() for part in rows.split(8)) / 4

    for look in (_LONG_RUN_SECONDS * k / 4 for k in range(1, 5)):
        origin = time.process_time() - spent
        while (spent := time.process_time() - origin) < look:
            optimizer.param_groups[0]["lr"] = (lr or 1) * cosine(spent / _LONG_RUN_SECONDS)
            optimizer.zero_grad()
            _loss(model.train(), next(batches)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        curve.append((spent, held_out(validation)))
    return curve, held_out(test)


class _AdamW(Settings):
    lr: PositiveFloat


def tune_long_run() -> None:
    """Each rate gets a whole run, since short ones choose too low a rate."""
    losses = [curve[-1][1] for curve, _ in in_parallel(_fine_tuned, _ADAMW_RATES)]
    best = _ADAMW_RATES[losses.index(min(losses))]
    _BEST_RATE.write_text(f"# `python -m benchmarks --tune long_run` writes this.\nlr = {best}\n")


def long_run(seeds: int) -> Result:
    """One seed."""
    lr = read_config(_BEST_RATE, _AdamW).lr
    names, runs = ["ours", f"AdamW, {lr:g}"], in_parallel(_fine_tuned, [None, lr])
    result = Result()
    for name, (curve, tested) in zip(names, runs, strict=True):
        losses = {f"{_LONG_RUN_SECONDS * k // 4} s": loss for k, (_, loss) in enumerate(curve, 1)}
        result.rows.append({"optimizer": name, **losses, "test": tested})
    return result

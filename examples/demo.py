"""Two races on MNIST: an MLP beside Adam and SGD, and softmax regression beside L-BFGS."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from matplotlib.axes import Axes
from support.mnist import Digits, add_data_arguments, load_mnist
from support.plots import make_panels, save_figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_gnr import GradRegNewton

OURS = "GradRegNewton"
OUR_LINE_STYLE = {"color": "black", "linewidth": 2.5}

# The MLP's race. Each optimizer has the batch size that suits it.
OUR_BATCH_SIZE = 512
PEER_BATCH_SIZE = 128
ADAM_LEARNING_RATES = (0.003, 0.01, 0.03)
SGD_LEARNING_RATES = (0.1, 0.2, 0.4)
PEER_DASHES = (":", "--", "-")  # From the lowest learning rate to the highest.
EVALUATIONS = 12  # Of the test error, evenly spaced over a run.
WARMUP_START = 0.05  # A peer's learning rate starts at this fraction of its peak,
WARMUP_SLOPE = 20  # and rises over the first twentieth of the run.

# The softmax regression's race.
WEIGHT_DECAY = 1e-4
LOSS_TOLERANCE = 1e-6  # A solver has finished once it is this close to the least loss.
SOFTMAX_TIME_FACTOR = 10  # A solver may take this many times as long as a run of the MLP.

OptimizerFactory = Callable[..., torch.optim.Optimizer]


class Measurement(NamedTuple):
    """One point of a learning curve.

    For the MLP, `value` is the test error in percent and `steps` counts the optimizer's steps. For
    softmax regression, they are the lowest loss so far and the number of calls of the closure.
    """

    seconds: float
    value: float
    steps: int


Curve = list[Measurement]


def parse_arguments() -> argparse.Namespace:
    """Return the checked command-line arguments."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="for each run of the MLP")
    parser.add_argument("--plot", type=Path, default=Path("output/demo.png"))
    add_data_arguments(parser)
    arguments = parser.parse_args()
    if not 0 < arguments.seconds < math.inf:
        parser.error("--seconds must be positive")
    return arguments


def mlp_optimizers() -> dict[str, OptimizerFactory]:
    """Return GradRegNewton with its defaults, and Adam and SGD at three learning rates each."""
    factories: dict[str, OptimizerFactory] = {OURS: GradRegNewton}
    for lr in ADAM_LEARNING_RATES:
        factories[f"Adam {lr}"] = partial(torch.optim.Adam, lr=lr, fused=True)
    for lr in SGD_LEARNING_RATES:
        factories[f"SGD {lr}"] = partial(
            torch.optim.SGD, lr=lr, momentum=0.9, nesterov=True, fused=True
        )
    return factories


def warmup_cosine(progress: float) -> float:
    """Return the learning rate's multiplier at `progress` in [0, 1]: warm-up, then cosine decay."""
    warmup = WARMUP_START + WARMUP_SLOPE * progress
    decay = (1 + math.cos(math.pi * progress)) / 2
    return min(warmup, decay)


@torch.no_grad()
def percent_wrong(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    """Return the percentage of `images` that the model misclassifies."""
    is_wrong = model(images).argmax(1) != labels
    return 100 * float(is_wrong.float().mean())


def train_mlp(make_optimizer: OptimizerFactory, mnist: Digits, seconds: float) -> Curve:
    """Train an MLP for `seconds`, and return its test errors. Adam and SGD get a schedule."""
    images, labels, test_images, test_labels = mnist
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10)
    )
    optimizer = make_optimizer(model.parameters())
    is_ours = make_optimizer is GradRegNewton
    batch_size = OUR_BATCH_SIZE if is_ours else PEER_BATCH_SIZE

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        return loss

    curve: Curve = []
    remaining_batches: list[Tensor] = []
    elapsed = 0.0
    steps = 0
    for evaluation in range(1, EVALUATIONS + 1):
        next_evaluation = seconds * evaluation / EVALUATIONS
        # The clock stands still while the test error is measured.
        clock_start = time.perf_counter() - elapsed
        elapsed = time.perf_counter() - clock_start
        while elapsed < next_evaluation:
            if not remaining_batches:  # Start an epoch.
                remaining_batches = list(torch.randperm(len(images)).split(batch_size))
            rows = remaining_batches.pop(0)
            if not is_ours:
                lr_multiplier = warmup_cosine(elapsed / seconds)
                optimizer.param_groups[0]["lr"] = lr_multiplier * optimizer.defaults["lr"]
            optimizer.step(closure)
            steps += 1
            elapsed = time.perf_counter() - clock_start
        curve.append(Measurement(elapsed, percent_wrong(model, test_images, test_labels), steps))
    return curve


def solve_softmax(name: str, mnist: Digits, seconds: float, target: float = -math.inf) -> Curve:
    """Solve softmax regression on the full batch, and return the lowest loss after each call.

    The run ends when it converges, when the loss reaches `target`, or after `seconds`.
    """
    images, labels, _, _ = mnist
    model = nn.Linear(784, 10)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    if name == OURS:
        optimizer = GradRegNewton(model.parameters())
    else:
        optimizer = torch.optim.LBFGS(
            model.parameters(),
            max_iter=20,
            max_eval=99,
            tolerance_grad=0,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        )
    curve: Curve = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        # L-BFGS stalls on a float32 loss, and has no weight_decay option.
        loss = F.cross_entropy(model(images).double(), labels)
        squared_norm = sum(parameter.square().sum() for parameter in model.parameters())
        loss = loss + WEIGHT_DECAY / 2 * squared_norm
        previous_lowest = curve[-1].value if curve else math.inf
        lowest = min(loss.item(), previous_lowest)
        curve.append(Measurement(time.perf_counter() - clock_start, lowest, len(curve) + 1))
        loss.backward()
        return loss

    clock_start = time.perf_counter()
    while not curve or (curve[-1].seconds < seconds and curve[-1].value > target):
        optimizer.step(closure)
        if name == OURS and optimizer.last_step.status != "accepted":
            break
    return curve


def run_races(mnist: Digits, seconds: float) -> tuple[dict[str, Curve], dict[str, Curve]]:
    """Return each optimizer's curve for the MLP, and each solver's for softmax regression."""
    factories = mlp_optimizers()
    softmax_seconds = SOFTMAX_TIME_FACTOR * seconds
    mlp_curves = {}
    softmax_curves = {}
    with tqdm(total=len(factories) + 2, unit="run", leave=False) as progress_bar:
        for name, make_optimizer in factories.items():
            mlp_curves[name] = train_mlp(make_optimizer, mnist, seconds)
            progress_bar.update()
        softmax_curves[OURS] = solve_softmax(OURS, mnist, softmax_seconds)
        progress_bar.update()
        target = softmax_curves[OURS][-1].value + LOSS_TOLERANCE
        softmax_curves["L-BFGS"] = solve_softmax("L-BFGS", mnist, softmax_seconds, target)
    return mlp_curves, softmax_curves


def mlp_line_style(name: str, index: int) -> dict[str, Any]:
    """Return the style of the `index`-th optimizer of `mlp_optimizers`, which starts with ours."""
    if name == OURS:
        return OUR_LINE_STYLE
    color = "C0" if "Adam" in name else "C1"
    return {"color": color, "linestyle": PEER_DASHES[(index - 1) % len(PEER_DASHES)]}


def report_mlp(curves: dict[str, Curve], seconds: float, panel: Axes) -> None:
    """Print each optimizer's steps and final test error, and plot the errors over time."""
    title = f"MLP, {seconds:g} s each"
    print(f"\n{title:22}{'steps':>7}{'test error':>12}")
    for index, (name, curve) in enumerate(curves.items()):
        print(f"  {name:20}{curve[-1].steps:7}{curve[-1].value:11.2f}%")
        times = [point.seconds for point in curve]
        errors = [point.value for point in curve]
        panel.plot(times, errors, label=name, **mlp_line_style(name, index))

    best = min(point.value for curve in curves.values() for point in curve)
    panel.set(title="MLP", xlabel="seconds", ylabel="test error, %", ylim=(0.8 * best, 3 * best))
    panel.set_xlim(left=-seconds / 8)  # Room for the legend.
    panel.legend(fontsize="small", loc="lower left")


def report_softmax(curves: dict[str, Curve], panel: Axes) -> None:
    """Print how soon each solver came close to the least loss, and plot the gaps over time."""
    least_loss = min(curve[-1].value for curve in curves.values())
    target = least_loss + LOSS_TOLERANCE
    header = f"{'Softmax regression':22}{'calls':>7}{'seconds':>12}"
    print(f"{header}  to within {LOSS_TOLERANCE:g} of {least_loss:.6f}")
    for name, curve in curves.items():
        finish = next((point for point in curve if point.value <= target), curve[-1])
        remark = "" if finish.value <= target else "  not reached"
        print(f"  {name:20}{finish.steps:7}{finish.seconds:12.1f}{remark}")

        until_finish = curve[: finish.steps]
        times = [point.seconds for point in until_finish]
        gaps = [max(point.value - least_loss, LOSS_TOLERANCE) for point in until_finish]
        style = OUR_LINE_STYLE if name == OURS else {"color": "C2"}
        panel.semilogy(times, gaps, label=name, **style)

    panel.set(title="Softmax regression", xlabel="seconds", ylabel="loss − least loss")
    panel.legend(fontsize="small", loc="upper right")


def main() -> None:
    """Run both races, print their results, and save their plot."""
    arguments = parse_arguments()
    mnist = load_mnist(arguments.data, download=arguments.download or not arguments.data)
    torch.set_flush_denormal(True)  # Adam is slow without it.
    # The first optimizer of a process imports a great deal, which no race should be charged for.
    torch.optim.SGD([torch.zeros(1)]).step()

    mlp_curves, softmax_curves = run_races(mnist, arguments.seconds)

    figure, (mlp_panel, softmax_panel) = make_panels(1, 2)
    figure.set_size_inches(10, 3.8)
    report_mlp(mlp_curves, arguments.seconds, mlp_panel)
    report_softmax(softmax_curves, softmax_panel)
    save_figure(figure, arguments.plot)


if __name__ == "__main__":
    main()

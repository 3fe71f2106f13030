"""A CNN on MNIST in the usual PyTorch shape. One flag chooses the optimizer."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from support.mnist import add_data_arguments, load_mnist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.transforms import Normalize
from tqdm import tqdm

from torch_gnr import GradRegNewton

OPTIMIZERS = {
    "gnr": GradRegNewton,
    "sgd": lambda parameters: torch.optim.SGD(parameters, lr=0.03, momentum=0.9),
    "adam": lambda parameters: torch.optim.Adam(parameters, lr=3e-3),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--optimizer", choices=OPTIMIZERS, default="gnr")
parser.add_argument(
    "--solver",
    choices=["auto", "cg"],
    default="auto",
    help="for gnr: cg solves each batch's Gauss-Newton system, in fewer and dearer steps",
)
parser.add_argument("--epochs", type=int, default=2)
parser.add_argument("--batch", type=int, default=128)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--checkpoint", type=Path, help="saved after each epoch; resumed if it exists")
add_data_arguments(parser)
arguments = parser.parse_args()
if min(arguments.epochs, arguments.batch) < 1:
    parser.error("--epochs and --batch must be at least 1")
if arguments.solver != "auto" and arguments.optimizer != "gnr":
    parser.error("--solver is an option of --optimizer gnr")

digits, normalise = load_mnist(arguments.data, arguments.download), Normalize(0.1307, 0.3081)
train, test = (
    TensorDataset(normalise(images.view(-1, 1, 28, 28)), labels)
    for images, labels in (digits[:2], digits[2:])
)
torch.manual_seed(0)
model = nn.Sequential(
    *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
    *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
    *(nn.Flatten(), nn.Linear(512, 10)),
).to(arguments.device)
options = {"curvature": "gauss_newton", "solver": "cg"} if arguments.solver == "cg" else {}
optimizer = OPTIMIZERS[arguments.optimizer](model.parameters(), **options)

done, path = 0, arguments.checkpoint
if path and path.exists():
    saved = torch.load(path, map_location="cpu")
    if saved["name"] != arguments.optimizer:
        parser.error(f"{path} is from --optimizer {saved['name']}. Use that, or another file")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    torch.set_rng_state(saved["random"])
    done = saved["epoch"]
    print(f"Resuming after epoch {done}")


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = F.cross_entropy(model(x), y)
    loss.backward()
    return loss


for epoch in range(done + 1, arguments.epochs + 1):
    for x, y in (bar := tqdm(DataLoader(train, arguments.batch, shuffle=True), f"epoch {epoch}")):
        x, y = x.to(arguments.device), y.to(arguments.device)
        loss = optimizer.step(closure)
        bar.set_postfix(loss=f"{loss.item():.4f}", refresh=False)
    with torch.no_grad():
        guesses = torch.cat(
            [model(x.to(arguments.device)).argmax(1) for x, _ in DataLoader(test, 500)]
        )
    print(
        f"epoch {epoch}: test accuracy {(guesses.cpu() == digits.test_labels).float().mean():.2%}"
    )
    if path:
        saved = {"name": arguments.optimizer, "epoch": epoch, "random": torch.get_rng_state()}
        saved |= {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        path.parent.mkdir(parents=True, exist_ok=True)
        # An interrupted save must not cost the last good checkpoint.
        torch.save(saved, partial := path.with_name(f"{path.name}.partial"))
        partial.replace(path)

"""A CNN on MNIST in the usual PyTorch shape. One flag chooses the optimizer."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from support.mnist import add_data_arguments, load_mnist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, TensorDataset
from torchvision.transforms import Normalize
from tqdm import tqdm

from torch_gnr import GradRegNewton

PIXEL_MEAN = 0.1307  # Of MNIST's training images.
PIXEL_STD = 0.3081
TEST_BATCH_SIZE = 500


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", choices=["gnr", "sgd", "adam"], default="gnr")
    parser.add_argument(
        "--solver",
        choices=["auto", "cg"],
        default="auto",
        help="for gnr: cg solves each batch's Gauss-Newton system, in fewer and dearer steps",
    )
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument(
        "--checkpoint", type=Path, help="saved after each epoch; resumed if it exists"
    )
    add_data_arguments(parser)
    return parser


def build_dataset(images: Tensor, labels: Tensor) -> TensorDataset:
    """Return a dataset of normalised (1, 28, 28) images, from flat ones of shape (n, 784)."""
    normalise = Normalize(PIXEL_MEAN, PIXEL_STD)
    return TensorDataset(normalise(images.view(-1, 1, 28, 28)), labels)


def build_model() -> nn.Module:
    """Return a CNN of two convolutions and a linear head."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(512, 10),
    )


def build_optimizer(model: nn.Module, name: str, solver: str) -> Optimizer:
    """Return the chosen optimizer. Nothing else in the script depends on which it is."""
    if name == "sgd":
        return torch.optim.SGD(model.parameters(), lr=0.03, momentum=0.9)
    if name == "adam":
        return torch.optim.Adam(model.parameters(), lr=3e-3)
    if solver == "cg":
        return GradRegNewton(model.parameters(), curvature="gauss_newton", solver="cg")
    return GradRegNewton(model.parameters())


def train_epoch(
    model: nn.Module, optimizer: Optimizer, loader: DataLoader, device: str, epoch: int
) -> None:
    """Take one step on each batch of `loader`."""

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images), labels)
        loss.backward()
        return loss

    progress_bar = tqdm(loader, desc=f"epoch {epoch}")
    for images, labels in progress_bar:
        images = images.to(device)
        labels = labels.to(device)
        loss = optimizer.step(closure)
        progress_bar.set_postfix(loss=f"{loss.item():.4f}", refresh=False)


@torch.no_grad()
def evaluate(model: nn.Module, dataset: TensorDataset, device: str) -> Tensor:
    """Return the fraction of `dataset` that the model classifies correctly."""
    loader = DataLoader(dataset, TEST_BATCH_SIZE)
    predictions = torch.cat([model(images.to(device)).argmax(1) for images, _ in loader])
    _, labels = dataset.tensors
    return (predictions.cpu() == labels).float().mean()


def save_checkpoint(
    path: Path, model: nn.Module, optimizer: Optimizer, optimizer_name: str, epoch: int
) -> None:
    """Save all that an exact resumption needs, including the state that shuffles the batches."""
    checkpoint = {
        "name": optimizer_name,
        "epoch": epoch,
        "random": torch.get_rng_state(),
        "model": model.state_dict(),
        "optimizer": optimizer.state_dict(),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted save must not cost the last good checkpoint.
    partial_path = path.with_name(f"{path.name}.partial")
    torch.save(checkpoint, partial_path)
    partial_path.replace(path)


def main() -> None:
    """Train and test for each epoch, starting from the checkpoint if there is one."""
    parser = build_parser()
    arguments = parser.parse_args()
    if min(arguments.epochs, arguments.batch) < 1:
        parser.error("--epochs and --batch must be at least 1")
    if arguments.solver != "auto" and arguments.optimizer != "gnr":
        parser.error("--solver is an option of --optimizer gnr")

    mnist = load_mnist(arguments.data, arguments.download)
    train_set = build_dataset(mnist.train_images, mnist.train_labels)
    test_set = build_dataset(mnist.test_images, mnist.test_labels)
    train_loader = DataLoader(train_set, arguments.batch, shuffle=True)

    torch.manual_seed(0)
    model = build_model().to(arguments.device)
    optimizer = build_optimizer(model, arguments.optimizer, arguments.solver)

    finished_epochs = 0
    path = arguments.checkpoint
    if path and path.exists():
        saved = torch.load(path, map_location="cpu")
        if saved["name"] != arguments.optimizer:
            parser.error(f"{path} is from --optimizer {saved['name']}. Use that, or another file")
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        torch.set_rng_state(saved["random"])
        finished_epochs = saved["epoch"]
        print(f"Resuming after epoch {finished_epochs}")

    for epoch in range(finished_epochs + 1, arguments.epochs + 1):
        train_epoch(model, optimizer, train_loader, arguments.device, epoch)
        accuracy = evaluate(model, test_set, arguments.device)
        print(f"epoch {epoch}: test accuracy {accuracy:.2%}")
        if path:
            save_checkpoint(path, model, optimizer, arguments.optimizer, epoch)


if __name__ == "__main__":
    main()

"""Fine-tune the head and the last block of timm's pretrained ResNet-18 on a few MNIST digits."""

import argparse

import timm
import torch
import torch.nn.functional as F
from support.mnist import add_data_arguments, load_mnist
from torch import Tensor
from tqdm import tqdm

from torch_gnr import GradRegNewton

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--random-weights", action="store_true", help="download nothing")
add_data_arguments(parser)
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")
images, labels, test_images, test_labels = load_mnist(arguments.data, arguments.download)

torch.manual_seed(0)
model = timm.create_model("resnet18.a1_in1k", not arguments.random_weights, num_classes=10)
trained = [*model.layer4[-1].parameters(), *model.fc.parameters()]
model.eval().requires_grad_(False)
for parameter in trained:
    parameter.requires_grad_()
optimizer = GradRegNewton(trained)


def logits(pixels: Tensor) -> Tensor:
    return model(F.interpolate(pixels.view(-1, 1, 28, 28), 64).expand(-1, 3, -1, -1) * 2 - 1)


for _ in tqdm(range(arguments.steps)):
    rows = torch.randint(len(images), (64,))
    optimizer.zero_grad()
    loss = F.cross_entropy(logits(images[rows]), labels[rows])
    loss.backward()
    optimizer.step()

with torch.no_grad():
    correct = logits(test_images[:500]).argmax(1) == test_labels[:500]
print(f"last batch loss {loss.item():.3f}, test accuracy {correct.float().mean():.1%}")

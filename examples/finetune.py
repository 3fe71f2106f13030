"""Fine-tune the head and the last block of timm's pretrained ResNet-18 on a few MNIST digits."""

import argparse

import timm
import torch
import torch.nn.functional as F
from support.mnist import add_data_arguments, load_mnist
from torch import Tensor
from tqdm import tqdm

from torch_gnr import GradRegNewton

BATCH_SIZE = 64
IMAGE_SIZE = 64  # The digits are enlarged, since the ResNet shrinks its input 32-fold.
TEST_SIZE = 500

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--random-weights", action="store_true", help="download nothing")
add_data_arguments(parser)
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")
images, labels, test_images, test_labels = load_mnist(arguments.data, arguments.download)

torch.manual_seed(0)
model = timm.create_model(
    "resnet18.a1_in1k", pretrained=not arguments.random_weights, num_classes=10
)
model.eval()  # Batch normalisation keeps its pretrained statistics.

# Freeze all but the last block and the head.
model.requires_grad_(False)
trainable_parameters = [*model.layer4[-1].parameters(), *model.fc.parameters()]
for parameter in trainable_parameters:
    parameter.requires_grad_()
optimizer = GradRegNewton(trainable_parameters)


def preprocess(pixels: Tensor) -> Tensor:
    """Turn digits (batch, 784) in [0, 1] into colour images (batch, 3, 64, 64) in [−1, 1]."""
    enlarged = F.interpolate(pixels.view(-1, 1, 28, 28), IMAGE_SIZE)
    return enlarged.expand(-1, 3, -1, -1) * 2 - 1


for _ in tqdm(range(arguments.steps)):
    rows = torch.randint(len(images), (BATCH_SIZE,))
    optimizer.zero_grad()
    loss = F.cross_entropy(model(preprocess(images[rows])), labels[rows])
    loss.backward()
    optimizer.step()

with torch.no_grad():
    predictions = model(preprocess(test_images[:TEST_SIZE])).argmax(1)
accuracy = (predictions == test_labels[:TEST_SIZE]).float().mean()
print(f"last batch loss {loss.item():.3f}, test accuracy {accuracy:.1%}")

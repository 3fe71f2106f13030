"""How much a network learns from real digits in few steps. Seeds and counts decide, no clock."""

import statistics

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from examples.support import mnist
from tests.support import mlp, train_on_batches
from torch_gnr import GradRegNewton

pytest.importorskip("mlxtend")


@pytest.mark.parametrize(("closure", "least"), [(False, 0.94), (True, 0.947)])
def test_two_passes_over_the_mnist_sample(closure, least):
    """With a diagonal factor over the outputs, as in version 0.2, both reach 0.932."""
    images, labels, test_images, test_labels = mnist._packaged_sample()

    def accuracy(seed):
        torch.manual_seed(seed)
        model = mlp(784, 256, 256, 10, activation=nn.ReLU)
        optimizer, loss = GradRegNewton(model.parameters()), F.cross_entropy
        train_on_batches(
            optimizer, lambda x, y: loss(model(x), y), (images, labels), 250, 32, 0, closure
        )
        return (model(test_images).argmax(1) == test_labels).float().mean().item()

    assert statistics.mean(map(accuracy, range(2))) > least


@pytest.mark.parametrize("curvature", ["gauss_newton", "fisher"])
def test_conjugate_gradients_learn_the_mnist_sample_in_two_passes(curvature):
    images, labels, test_images, test_labels = mnist._packaged_sample()
    model = mlp(784, 128, 10, activation=nn.ReLU)
    optimizer = GradRegNewton(model.parameters(), curvature=curvature, solver="cg")
    train_on_batches(
        optimizer, lambda x, y: F.cross_entropy(model(x), y), (images, labels), 500, 16
    )
    assert (model(test_images).argmax(1) == test_labels).float().mean() > 0.92

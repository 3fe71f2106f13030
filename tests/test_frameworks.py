"""Settings of the real frameworks. Their plain recipes run from docs/frameworks.md."""

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from skorch import NeuralNetClassifier
from torch.utils.data import DataLoader, TensorDataset

from tests.support import blobs, flat, mlp
from torch_gnr import GradRegNewton


class Classifier(lightning.LightningModule):
    def __init__(self, skip=False):
        super().__init__()
        torch.manual_seed(0)
        self.network, self.data, self.skip = mlp(6, 16, 3), blobs(256), skip

    def training_step(self, batch, index):
        return (
            None if self.skip and index == 1 else F.cross_entropy(self.network(batch[0]), batch[1])
        )

    def configure_optimizers(self):
        return GradRegNewton(self.parameters())

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.data), 64)


def trainer(epochs, **settings):
    quiet = dict(enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False)
    return lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", logger=False, **quiet, **settings
    )


def test_lightning_resumes_bit_for_bit(tmp_path):
    whole, resumed, first = Classifier(), Classifier(), trainer(2)
    trainer(4).fit(whole)
    first.fit(Classifier())
    first.save_checkpoint(tmp_path / "half.ckpt")
    trainer(4).fit(resumed, ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(flat(resumed), flat(whole))


@pytest.mark.parametrize(
    "settings", [{"gradient_clip_val": 0.1}, {"precision": "bf16-mixed"}, {}], ids=str
)
def test_lightning_settings_and_skipped_batches(settings):
    module = Classifier(skip=True)
    trainer(15, **settings).fit(module)
    assert module.training_step(module.data, 0) < 0.2


def test_lightning_accumulation_is_refused():
    with pytest.raises(ValueError, match="accumulate_grad_batches.*larger batch"):
        trainer(1, accumulate_grad_batches=2).fit(Classifier())


def test_lightning_float16_is_refused():
    scaler = torch.amp.GradScaler("cpu")
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    with pytest.raises((RuntimeError, ValueError), match="bfloat16|bf16"):
        trainer(1, plugins=plugin).fit(Classifier())


@pytest.fixture
def fresh_accelerate():
    AcceleratorState._reset_state(True)
    yield
    AcceleratorState._reset_state(True)


def test_accelerate_accumulation_is_refused(fresh_accelerate):
    accelerator, network, (x, y) = (
        Accelerator(gradient_accumulation_steps=2, cpu=True),
        mlp(6, 3),
        blobs(8),
    )
    model, optimizer = accelerator.prepare(network, GradRegNewton(network.parameters()))
    with pytest.raises(ValueError, match="gradient_accumulation_steps.*list of closures"):
        for _ in range(2):
            with accelerator.accumulate(model):
                optimizer.step(lambda: accelerator.backward(F.cross_entropy(model(x), y)))


def test_accelerate_saves_and_loads(fresh_accelerate, tmp_path):
    accelerator, network, (x, y) = (
        Accelerator(mixed_precision="bf16", cpu=True),
        mlp(6, 12, 3),
        blobs(64),
    )
    model, optimizer = accelerator.prepare(network, GradRegNewton(network.parameters()))

    def train():
        for _ in range(4):
            optimizer.step(lambda: accelerator.backward(F.cross_entropy(model(x), y)))
        return flat(model)

    train()
    accelerator.save_state(tmp_path)
    wanted = train()
    accelerator.load_state(tmp_path)
    assert torch.equal(train(), wanted)
    assert F.cross_entropy(model(x), y) < 0.2


def test_skorchs_default_rate_is_replaced():
    x, y = (part.numpy() for part in blobs(400))
    net = NeuralNetClassifier(
        mlp(6, 16, 3), criterion=torch.nn.CrossEntropyLoss, optimizer=GradRegNewton, verbose=0
    )
    with pytest.warns(UserWarning, match="skorch passed its default"):
        net.fit(x, y)
    assert net.optimizer_.param_groups[0]["lr"] == 1
    assert np.mean(net.predict(x) == y) > 0.93

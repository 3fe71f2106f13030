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

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton, rates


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
    "settings",
    [{"gradient_clip_val": 0.1}, {"precision": "bf16-mixed", "gradient_clip_val": 1.0}, {}],
    ids=str,
)
def test_lightning_settings_and_skipped_batches(settings):
    module = Classifier(skip=True)
    trainer(15, **settings).fit(module)
    assert module.training_step(module.data, 0) < 0.2


def test_lightning_accumulation_uses_every_micro_batch():
    class Halves(Classifier):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*self.data), 32)

    halves, whole = Halves(), Classifier()
    trainer(1, accumulate_grad_batches=2).fit(halves)
    optimizer = whole.configure_optimizers()
    train_on_batches(
        optimizer, lambda *b: whole.training_step(b, 0), whole.data, 64, 4, closure=False
    )
    torch.testing.assert_close(flat(halves), flat(whole), atol=1e-4, rtol=0)


def test_lightning_float16():
    plugin = lightning.pytorch.plugins.MixedPrecision(
        "16-mixed", "cpu", torch.amp.GradScaler("cpu")
    )
    trainer(15, plugins=plugin, gradient_clip_val=1.0).fit(module := Classifier())
    assert module.training_step(module.data, 0) < 0.2


def test_lightning_manual_optimization():
    class Manual(Classifier):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    module = Manual()
    module.automatic_optimization = False
    trainer(15).fit(module)
    assert Classifier.training_step(module, module.data, 0) < 0.2


def test_fabric_in_bfloat16_with_a_closure():
    fabric, network, (x, y) = (
        lightning.Fabric(accelerator="cpu", precision="bf16-mixed"),
        mlp(6, 12, 3),
        blobs(99),
    )
    model, optimizer = fabric.setup(network, GradRegNewton(network.parameters()))
    for _ in range(60):
        optimizer.step(closure=lambda: fabric.backward(F.cross_entropy(model(x), y)))
    assert F.cross_entropy(network(x), y) < 0.2


@pytest.fixture
def fresh_accelerate():
    AcceleratorState._reset_state(True)
    yield
    AcceleratorState._reset_state(True)


def test_accelerate_accumulation_with_a_closure_is_refused(fresh_accelerate):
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


def test_the_hugging_face_trainer_resumes_bit_for_bit(fresh_accelerate, tmp_path):
    transformers = pytest.importorskip("transformers")
    rows = [
        {"input_ids": t, "labels": t} for t in (torch.arange(8) + torch.arange(64)[:, None]) % 16
    ]

    def trained(checkpoint):
        torch.manual_seed(0)
        sizes = dict(vocab_size=16, n_positions=8, n_embd=16, n_layer=1, n_head=2)
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=40,
            save_steps=20,
            gradient_accumulation_steps=2,
            use_cpu=True,
            per_device_train_batch_size=4,
            report_to=[],
            disable_tqdm=True,
        )
        optimizers = GradRegNewton(model.parameters()), None
        transformers.Trainer(model, arguments, train_dataset=rows, optimizers=optimizers).train(
            checkpoint
        )
        return model.eval()

    whole = trained(None)
    assert torch.equal(flat(trained(str(tmp_path / "checkpoint-20"))), flat(whole))
    assert whole(**{key: value[None] for key, value in rows[0].items()}).loss < 1


@pytest.mark.parametrize(
    "kind, floor", [("cosine_with_min_lr", "min_lr"), ("polynomial", "lr_end")]
)
def test_the_floor_of_the_trainers_schedule_keeps_its_share(
    fresh_accelerate, tmp_path, kind, floor
):
    transformers = pytest.importorskip("transformers")
    arguments = transformers.TrainingArguments(
        tmp_path,
        learning_rate=3e-4,
        lr_scheduler_type=kind,
        lr_scheduler_kwargs={floor: 3e-5},
        use_cpu=True,
        report_to=[],
    )
    trainer = transformers.Trainer(
        mlp(6, 3), arguments, optimizer_cls_and_kwargs=(GradRegNewton, {})
    )
    trainer.create_optimizer_and_scheduler(10)
    multipliers = []
    for _ in range(11):
        multipliers.append(
            max(rates.update_lr_multipliers(trainer.optimizer.param_groups).values())
        )
        trainer.optimizer.step()
        trainer.lr_scheduler.step()
    assert (multipliers[0], multipliers[-1]) == pytest.approx((1, 0.1))


def test_skorchs_default_rate_is_replaced():
    x, y = (part.numpy() for part in blobs(400))
    net = NeuralNetClassifier(
        mlp(6, 16, 3), criterion=torch.nn.CrossEntropyLoss, optimizer=GradRegNewton, verbose=0
    )
    with pytest.warns(UserWarning, match="skorch passed its default"):
        net.fit(x, y)
    assert net.optimizer_.param_groups[0]["lr"] == 1
    assert np.mean(net.predict(x) == y) > 0.93

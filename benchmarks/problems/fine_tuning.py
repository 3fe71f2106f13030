"""Pretrained transformers from Hugging Face, to be fine-tuned on the standard library's source."""

import itertools
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

CHECKPOINTS = {
    "MiniLM": "sentence-transformers/all-MiniLM-L6-v2",
    "distilgpt2": "distilbert/distilgpt2",
}
SEQUENCES_IN_A_BATCH = 8
_SEQUENCE_LENGTH = 64
_HELD_OUT_SEQUENCES = 32  # For validation, and as many for testing.
_SOURCE_FILES = 60
_ENCODER_CLASSES = 4


class FineTuningTask(NamedTuple):
    """A pretrained model in training mode, and its data as token ids."""

    model: nn.Module
    train_batches: Iterator[Tensor]  # Endless. A full one is (8, 64).
    validation_tokens: Tensor  # (32, 64)
    test_tokens: Tensor  # (32, 64)


def load_fine_tuning_task(checkpoint: str) -> FineTuningTask:
    """Load a model, and cut Python source into shuffled sequences of its tokens. Sets the seed."""
    import transformers

    transformers.logging.set_verbosity_error()
    torch.manual_seed(0)
    is_decoder = "gpt" in checkpoint
    model_class = transformers.AutoModelForCausalLM if is_decoder else transformers.AutoModel

    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))[:_SOURCE_FILES]
    text = " ".join(" ".join(path.read_text().split()) for path in files)
    tokenizer = transformers.AutoTokenizer.from_pretrained(checkpoint)
    tokens = torch.tensor(tokenizer(text).input_ids)
    sequences = tokens.unfold(0, _SEQUENCE_LENGTH, _SEQUENCE_LENGTH)
    sequences = sequences[torch.randperm(len(sequences))]

    train_start = 2 * _HELD_OUT_SEQUENCES
    return FineTuningTask(
        model=model_class.from_pretrained(checkpoint).train(),
        train_batches=itertools.cycle(sequences[train_start:].split(SEQUENCES_IN_A_BATCH)),
        validation_tokens=sequences[:_HELD_OUT_SEQUENCES],
        test_tokens=sequences[_HELD_OUT_SEQUENCES:train_start],
    )


def token_loss(model: Any, tokens: Tensor) -> Tensor:
    """Return a Hugging Face model's loss on `tokens`, (sequences, length).

    A language model predicts each next token. An encoder classifies each sequence, by a made-up
    label that its first token gives.
    """
    if hasattr(model, "lm_head"):
        return model(tokens, labels=tokens).loss
    logits = model(tokens).pooler_output[:, :_ENCODER_CLASSES]
    labels = tokens[:, 0] % _ENCODER_CLASSES
    return F.cross_entropy(logits, labels)

"""Fine-tune a pretrained encoder, all of it or by LoRA: which package is a comment from?"""

import argparse
import re
import sysconfig
from pathlib import Path

import torch
import transformers
from torch import Tensor
from tqdm import tqdm

from torch_gnr import GradRegNewton

PACKAGES = ("concurrent", "http", "logging", "xml")  # Of the standard library. One class each.
COMMENT_PATTERN = r"#\s+(\w.{24,})"  # A comment of at least 25 characters.
MAX_TOKENS = 20
BATCH_SIZE = 16
TEST_SIZE = 200

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument(
    "--lora", action="store_true", help="train low-rank adapters and the head alone"
)
parser.add_argument("--steps", type=int, default=80)
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")


def read_comments() -> dict[str, int]:
    """Return each distinct comment in the packages' source, with the index of its package."""
    label_of_comment = {}
    for label, package in enumerate(PACKAGES):
        folder = Path(sysconfig.get_path("stdlib"), package)
        for path in sorted(folder.rglob("*.py")):
            for comment in re.findall(COMMENT_PATTERN, path.read_text(encoding="utf-8")):
                label_of_comment[comment] = label
    return label_of_comment


def select_rows(dataset: dict[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    """Return the same rows of each of the dataset's tensors."""
    return {key: tensor[rows] for key, tensor in dataset.items()}


# Tokenise the comments, and hold some out for testing.
comments = read_comments()
tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model)
tokens = tokenizer(
    list(comments), padding=True, truncation=True, max_length=MAX_TOKENS, return_tensors="pt"
)
dataset = dict(tokens)
dataset["labels"] = torch.tensor(list(comments.values()))
torch.manual_seed(0)
test_rows, train_rows = torch.randperm(len(comments)).tensor_split([TEST_SIZE])

model = transformers.AutoModelForSequenceClassification.from_pretrained(
    arguments.model, num_labels=len(PACKAGES)
)
if arguments.lora:
    import peft

    model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))

# GradRegNewton takes the place of AdamW. It needs no learning rate, and follows the usual schedule.
optimizer = GradRegNewton(model.parameters(), weight_decay=0.01, decoupled_weight_decay=True)
scheduler = transformers.get_linear_schedule_with_warmup(
    optimizer, num_warmup_steps=0, num_training_steps=arguments.steps
)

model.train()
for _ in tqdm(range(arguments.steps)):
    rows = train_rows[torch.randint(len(train_rows), (BATCH_SIZE,))]
    batch = select_rows(dataset, rows)
    optimizer.zero_grad()
    model(**batch).loss.backward()
    optimizer.step()
    scheduler.step()

model.eval()
test_set = select_rows(dataset, test_rows)
with torch.no_grad():
    predictions = model(**test_set).logits.argmax(1)
majority_accuracy = test_set["labels"].bincount().max() / len(test_rows)
accuracy = (predictions == test_set["labels"]).float().mean()
print(f"always guessing one package {majority_accuracy:.1%}, test accuracy {accuracy:.1%}")

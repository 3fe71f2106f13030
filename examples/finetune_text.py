"""Fine-tune a pretrained encoder, all of it or by LoRA: which package is a comment from?"""

import argparse
import re
import sysconfig
from pathlib import Path

import torch
import transformers
from tqdm import tqdm

from torch_gnr import GradRegNewton

PACKAGES = ("concurrent", "http", "logging", "xml")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument(
    "--lora", action="store_true", help="train low-rank adapters and the head alone"
)
parser.add_argument("--steps", type=int, default=80)
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")

labelled = {
    comment: label
    for label, package in enumerate(PACKAGES)
    for path in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py"))
    for comment in re.findall(r"#\s+(\w.{24,})", path.read_text(encoding="utf-8"))
}
tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model)
data = dict(
    tokenizer([*labelled], padding=True, truncation=True, max_length=20, return_tensors="pt")
)
data["labels"] = torch.tensor([*labelled.values()])
torch.manual_seed(0)
test, train = torch.randperm(len(labelled)).tensor_split([200])

model = transformers.AutoModelForSequenceClassification.from_pretrained(
    arguments.model, num_labels=4
)
if arguments.lora:
    import peft

    model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))
optimizer = GradRegNewton(model.parameters(), weight_decay=0.01, decoupled_weight_decay=True)
scheduler = transformers.get_linear_schedule_with_warmup(optimizer, 0, arguments.steps)

model.train()
for _ in tqdm(range(arguments.steps)):
    rows = train[torch.randint(len(train), (16,))]
    optimizer.zero_grad()
    model(**{key: value[rows] for key, value in data.items()}).loss.backward()
    optimizer.step()
    scheduler.step()

with torch.no_grad():
    guesses = model.eval()(**{key: value[test] for key, value in data.items()}).logits.argmax(1)
usual = data["labels"][test].bincount().max() / len(test)
right = (guesses == data["labels"][test]).float().mean()
print(f"always guessing one package {usual:.1%}, test accuracy {right:.1%}")

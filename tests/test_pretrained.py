"""Tests that download a model. `make test-downloads` runs them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.downloads


@pytest.mark.parametrize("flags", [[], ["--lora"]], ids=["whole", "lora"])
def test_fine_tuning_a_pretrained_encoder(flags):
    script = Path(__file__).parents[1] / "examples/finetune_text.py"
    output = subprocess.check_output([sys.executable, script, "--steps", "50", *flags], text=True)
    guessing, learnt = map(float, re.findall(r"([\d.]+)%", output))
    assert learnt > guessing + 10

"""The code in the manual runs, each page from top to bottom, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

import torch_gnr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.stem)
def test_the_code_runs_and_its_assertions_hold(monkeypatch, tmp_path, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    blocks, names = code_of(page), {"__name__": "manual"}
    assert any("assert " in block for block in blocks)
    try:
        for block in blocks:
            exec(compile(block, str(page), "exec"), names)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_options_page():
    text = (ROOT / "docs/options.md").read_text()
    assert [
        name for name in (*torch_gnr.__all__, *torch_gnr.losses.__all__) if name not in text
    ] == []

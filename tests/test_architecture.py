"""The package's imports run one way."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import torch_gnr

ROOT = Path(torch_gnr.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            found |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
    return found & FILES.keys()


IMPORTS = {module: imports_of(module) for module in FILES}


def reached_from(prefix):
    reached, pending = set(), [module for module in FILES if module.startswith(prefix)]
    while pending:
        new = IMPORTS[pending.pop()] - reached
        reached |= new
        pending += new
    return {module.split(".")[1] for module in reached}


def test_neither_half_reaches_the_other():
    assert {"graph", "closure", "full_batch"} & reached_from("torch_gnr.mini_batch") == {
        "graph",
        "closure",
    }
    assert {"graph", "closure", "mini_batch"} & reached_from("torch_gnr.full_batch") == {
        "graph",
        "closure",
    }


def test_no_two_files_or_folders_import_each_other():
    for depth in (2, 3, 4):
        graph = {}
        for module, imported in IMPORTS.items():
            own, *others = (tuple(name.split(".")[:depth]) for name in (module, *imported))
            # A folder's own files stand both above and below the folders inside it.
            inner = depth == 3 and FILES[module].parent.parent.name != "full_batch"
            graph.setdefault(own, set()).update(() if inner else set(others) - {own})
        assert len([*graphlib.TopologicalSorter(graph).static_order()]) >= len(graph)


def test_one_file_alone_looks_at_the_call_stack():
    looks = re.compile(r"_getframe|currentframe|inspect\.stack|f_back")
    assert [m for m, path in FILES.items() if looks.search(path.read_text(encoding="utf-8"))] == [
        "torch_gnr.frameworks"
    ]

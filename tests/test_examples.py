"""The examples, experiments, notebooks and the installed package, as a user runs them."""

import gzip
import re
import runpy
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

from examples.paper.settings import Experiment
from examples.support import mnist
from examples.support.config import CONFIGS, read_config
from examples.support.problems import read_libsvm
from tests.support import assert_identical

ROOT = Path(__file__).parents[1]
NAMES = [
    f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
]


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    """A folder of IDX files with 1,000 + 300 real digits."""
    folder, sample = tmp_path_factory.mktemp("mnist"), mnist._packaged_sample()
    for name, values, count in zip(NAMES, sample, (1000, 1000, 300, 300), strict=True):
        values = (
            values[:count] if values.ndim == 1 else (255 * values[:count]).round().view(-1, 28, 28)
        )
        header = struct.pack(f">3sB{values.ndim}I", b"\0\0\x08", values.ndim, *values.shape)
        (folder / f"{name}.gz").write_bytes(gzip.compress(header + values.byte().numpy().tobytes()))
    return folder


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        if name.endswith(".py"):
            runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        else:
            runpy.run_module(name, run_name="__main__")
        return capsys.readouterr().out

    yield run
    torch.set_default_dtype(torch.float32)


def last_percentage(output):
    return float(re.findall(r"([\d.]+)%", output)[-1])


def test_the_demo(example, digits, tmp_path):
    output = example("demo.py", "--data", digits, "--seconds", 0.1)
    names = re.findall(r"^  (\S+)", output, re.M)
    assert names == ["GradRegNewton", *["Adam"] * 3, *["SGD"] * 3, "GradRegNewton", "L-BFGS"]
    assert (tmp_path / "output/demo.png").stat().st_size > 5000


def test_a_download_is_kept_and_a_failed_one_gives_the_sample(monkeypatch, digits, tmp_path):
    monkeypatch.delenv("TORCH_GNR_DATA", raising=False)
    for mirror, folder, rows in ((tmp_path, "a", 4000), (digits, "b", 1000), (tmp_path, "b", 1000)):
        monkeypatch.setenv("MNIST_MIRROR", mirror.as_uri())
        assert len(mnist.load_mnist(tmp_path / folder, download=True).train_images) == rows


def test_softmax_regression(example, digits, tmp_path):
    output = example("softmax_regression.py", "--data", digits)
    assert output.startswith("converged") and last_percentage(output) > 80
    assert (tmp_path / "output/softmax.png").stat().st_size > 5000


def test_the_mlp_says_when_it_uses_the_sample(example, monkeypatch):
    monkeypatch.delenv("TORCH_GNR_DATA", raising=False)
    output = example("mlp.py")
    assert "5,000 MNIST images" in output and last_percentage(output) > 88


@pytest.mark.parametrize("optimizer", ["gnr", "sgd", "adam"])
def test_the_training_script_resumes_exactly(example, digits, tmp_path, optimizer):
    common = ("train_mnist.py", "--data", digits, "--optimizer", optimizer, "--batch", 50)
    assert last_percentage(example(*common, "--epochs", 2, "--checkpoint", "whole.pt")) > 80
    example(*common, "--epochs", 1, "--checkpoint", "halves.pt")
    assert "Resuming" in example(*common, "--epochs", 2, "--checkpoint", "halves.pt")
    assert_identical(torch.load("whole.pt"), torch.load("halves.pt"))


def test_the_training_script_with_conjugate_gradients(example, digits):
    arguments = ("--data", digits, "--solver", "cg", "--batch", 50, "--epochs", 1)
    assert last_percentage(example("train_mnist.py", *arguments)) > 80


def test_the_curve_fit(example):
    output = example("curve_fit.py")
    rows = [map(float, line.split()[1:]) for line in output.splitlines()[2:]]
    assert output.startswith("converged")
    for (value, error), true in zip(rows, (900, 0.004, 150, 420, 35), strict=True):
        assert abs(value - true) < 3 * error < 0.05 * true


def test_the_errors_of_the_pixel_maps_cover_the_truth(example, tmp_path):
    # Student's t with 14 degrees of freedom gives 93.5%.
    assert 91 < last_percentage(example("fit_pixels.py", "--size", 40)) < 96
    assert (tmp_path / "output/pixels.png").exists()


def test_the_pinn(example, tmp_path):
    assert float(re.search(r"error (\S+)", example("pinn.py", "--steps", 20))[1]) < 0.01
    assert (tmp_path / "output/pinn.png").exists()


def test_fine_tuning_without_a_download(example, digits):
    output = example("finetune.py", "--data", digits, "--random-weights", "--steps", 15)
    assert float(re.search(r"loss ([\d.]+)", output)[1]) < 2.2  # Guessing gives 2.3.


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epochs = 3", "epochs = 0", "'epochs' is wrong"),
        ("epochs = 3", 'epochs = "3"', "'epochs' is wrong"),
        ("epochs = 3", "epoch = 3", "'epoch' is not a setting"),
        ("epochs = 3", "", "'epochs' is missing"),
        ("epochs = 3", "epochs = ", "not valid TOML"),
    ],
)
def test_a_bad_config_names_the_file_and_the_key(example, old, new, message):
    Path("bad.toml").write_text((CONFIGS / "mlp.toml").read_text().replace(old, new))
    with pytest.raises(SystemExit, match=rf"bad\.toml.*{message}"):
        example("mlp.py", "--config", "bad.toml")


def test_damaged_data_files_are_named(digits, tmp_path):
    shutil.copytree(digits, folder := tmp_path / "copy")
    path = folder / f"{NAMES[0]}.gz"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(SystemExit, match=f"{NAMES[0]}.*not a whole IDX file"):
        mnist.load_mnist(folder)
    (path := tmp_path / "a9a").write_text("1 3:1\n0 x")
    with pytest.raises(SystemExit, match="a9a is not in the LIBSVM format"):
        read_libsvm(path)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("experiments/*.toml")), ids=lambda p: p.stem)
def test_each_experiment_at_a_small_size(example, data, tmp_path, path):
    experiment = read_config(path, Experiment)
    text = re.sub(r"(steps|starts) = \d+", r"\1 = 2", path.read_text())
    problems = re.findall(r"\{ kind.*?\}", text)
    small = problems[0].replace("columns = 500", "columns = 20")
    Path("small.toml").write_text(f"{text.partition('problems =')[0]}problems = [{small}]")
    gaps = re.findall(r"gap (\S+)", example("examples.paper", "small.toml"))
    assert len(gaps) == len(experiment.methods) and all(0 < float(gap) <= 1 for gap in gaps)
    assert len(list(tmp_path.glob("output/*.png"))) == 1 + bool(experiment.starts)


@pytest.mark.parametrize("name", ["softmax_regression", "mini_batches"])
def test_a_notebook_at_a_small_size(monkeypatch, digits, name):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("TORCH_GNR_DATA", str(digits))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    assert pictures(notebook) == 1
    assert notebook.cells[1].source.startswith("SECONDS")
    notebook.cells[1].source = "SECONDS = 0.1"
    assert pictures(NotebookClient(notebook, timeout=120).execute(cwd=ROOT / "examples")) == 1


def test_the_wheel_trains_a_model_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "torch_gnr", source / "torch_gnr")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", target, source], check=True
    )
    script = shutil.copy(ROOT / "examples/curve_fit.py", target)
    with open(script, "a") as file:
        file.write("import torch_gnr; print(torch_gnr.__file__)")
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True)
    assert output.startswith("converged") and str(target) in output
    assert (target / "torch_gnr/py.typed").exists()

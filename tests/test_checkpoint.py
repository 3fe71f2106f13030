import copy
import io
import json
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.utils import vector_to_parameters

from tests.resumable import FIXTURES, RUNS, Run
from tests.support import (
    Absolute,
    assert_identical,
    classification,
    flat,
    nothing_changes,
    run,
    train_on_batches,
)
from torch_gnr import GradRegNewton
from torch_gnr.checkpoint.format import FORMAT_VERSION
from torch_gnr.full_batch import tuning
from torch_gnr.mini_batch.adaptation import Adaptation


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("how", ["state_dict", "deepcopy", "pickle"])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumed_at_every_step_is_bit_identical(name, how):
    steps = 7 if RUNS[name][1] == 96 else 20
    whole, broken = Run(name), Run(name)
    wanted, reports = whole.train(0, steps), []
    for step in range(steps):
        if how == "state_dict":
            saved = through_a_file([broken.model.state_dict(), broken.optimizer.state_dict()])
            broken = Run(name)
            broken.model.load_state_dict(saved[0])
            broken.optimizer.load_state_dict(saved[1])
        else:
            broken = (
                copy.deepcopy(broken) if how == "deepcopy" else pickle.loads(pickle.dumps(broken))
            )
        reports += broken.train(step, step + 1)
    assert reports == wanted
    assert all(report.tested for report in reports) == (name not in ("mini_batch", "gradient"))
    assert torch.equal(flat(broken.model), flat(whole.model))
    assert_identical(broken.optimizer.state_dict(), whole.optimizer.state_dict())


def resumed_from(path):
    saved = torch.load(path)
    resumed = Run(saved["name"], saved["data"])
    vector_to_parameters(saved["parameters"], resumed.model.parameters())
    resumed.optimizer.load_state_dict(saved["optimizer"])
    return saved, resumed


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pt")), ids=lambda path: path.stem)
def test_released_checkpoints_load_and_continue(path):
    saved, resumed = resumed_from(path)
    if saved["optimizer"]["format_version"] == FORMAT_VERSION:
        assert_identical(resumed.optimizer.state_dict()["state"], saved["optimizer"]["state"])
    reports = resumed.train(4, 8)
    if reports[0].loss is not None:
        assert reports[0].loss == pytest.approx(saved["losses"][0], rel=1e-5)
        assert reports[-1].loss < 1.3 * saved["losses"][-1] or resumed.batch < 96
    resumed.train(8, 60 if resumed.batch < 96 else 9)
    assert resumed.loss(*resumed.data) < 0.4


def test_every_kind_of_run_has_a_fixture():
    assert [name for name in RUNS if not (FIXTURES / f"{name}_v{FORMAT_VERSION}.pt").exists()] == []


@pytest.mark.parametrize("name", ["full_batch", "composite", "paper"])
def test_format_1_arrives_whole_on_one_batch(name):
    saved, resumed = resumed_from(FIXTURES / f"{name}_v1.pt")
    memory = saved["optimizer"]["state"]["memory"]
    text, *tensors = resumed.optimizer.state_dict()["param_groups"][0]["run"]
    run_record, record = json.loads(
        text, object_hook=lambda d: tensors[d["tensor"] - 1] if "tensor" in d else d
    )
    for key, value in memory.items():
        if key in record and key != "factors":
            assert_identical(record[key], value)
        elif key in run_record:
            assert_identical(run_record[key], value)
    blocks = record["factors"]["blocks"] if record["factors"] else []
    wanted = [v for k, v in memory["factors"].items() if k.endswith(("inputs", "diagonal"))]
    assert_identical([block["inputs"] for block in blocks], wanted)


def momentum_steps(optimizer):
    """The step that each tensor's momentum stands for, and the tensors' ages."""
    entries = list(optimizer.state.values())
    numbers = [Adaptation.from_table(entry["adaptation"]) for entry in entries]
    pairs = zip((entry["exp_avg"] for entry in entries), numbers, strict=True)
    steps = flat(-own.gamma * momentum.numel() ** 0.5 * momentum for momentum, own in pairs)
    return steps, {int(own.steps) for own in numbers}


def test_format_1_keeps_the_age_and_the_momentum_of_a_mini_batch_run():
    saved, resumed = resumed_from(FIXTURES / "mini_batch_v1.pt")
    steps, ages = momentum_steps(resumed.optimizer)
    torch.testing.assert_close(0.8 * steps, 4 * saved["optimizer"]["state"]["memory"]["velocity"])
    assert ages == {4}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["mini_batch", "gradient"])
def test_formats_2_and_3_go_on_along_their_momentum_without_a_spike(name, version):
    saved, resumed = resumed_from(FIXTURES / f"{name}_v{version}.pt")
    old = [*saved["optimizer"]["state"].values()]
    if version == 2:
        mean = flat(e["long"] * old[k - k % 2]["layer"][0]["growth"] for k, e in enumerate(old))
    else:
        mean = flat(-e["gamma"] * e["unit"] * e["long"].numel() ** 0.5 * e["long"] for e in old)
    torch.testing.assert_close(momentum_steps(resumed.optimizer)[0], mean)
    before = flat(resumed.model).clone()
    resumed.train(4, 5)
    step = flat(resumed.model) - before
    assert step @ mean > 0 and 0.5 < step.norm() / mean.norm() < 3


def test_a_small_gamma_of_format_3_does_not_jump_up_to_the_envelope():
    saved = torch.load(FIXTURES / "gradient_v3.pt")
    for entry in saved["optimizer"]["state"].values():
        entry["gamma"] = 1e-5
    resumed = Run("gradient", saved["data"])
    resumed.optimizer.load_state_dict(saved["optimizer"])
    before = flat(resumed.model).clone()
    resumed.train(4, 5)
    assert (flat(resumed.model) - before).square().mean().sqrt() < 3e-5


@pytest.mark.parametrize("version", [3, FORMAT_VERSION])
def test_a_state_with_nan_or_of_a_transposed_weight_is_refused(version):
    saved, resumed = resumed_from(FIXTURES / f"gradient_v{version}.pt")
    key = "long" if version == 3 else "exp_avg"
    entry = saved["optimizer"]["state"][0]
    faults = {"NaN": entry[key].index_fill(0, torch.tensor(3), torch.nan), "shape": entry[key].T}
    for message, momentum in faults.items():
        entry[key] = momentum
        with (
            nothing_changes(resumed.model, resumed.optimizer),
            pytest.raises(ValueError, match=message),
        ):
            resumed.optimizer.load_state_dict(saved["optimizer"])


@pytest.mark.parametrize(
    "name", [k for k, run in RUNS.items() if run[0] is not None and run[1] == 96]
)
def test_format_2_goes_on_as_it_would_have_on_the_full_batch(name, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_CURVATURE_CHANGE", 1.0)  # That release had plain pairs.
    saved, resumed = resumed_from(FIXTURES / f"{name}_v2.pt")
    assert [r.loss for r in resumed.train(4, 8)] == pytest.approx(saved["losses"], rel=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_earlier_formats_also_load_by_being_written_to_the_state(version):
    """As `ZeroRedundancyOptimizer` does it."""
    saved, wanted = resumed_from(FIXTURES / f"gradient_v{version}.pt")
    written = Run("gradient", saved["data"])
    written.model.load_state_dict(wanted.model.state_dict())
    entries = saved["optimizer"]["state"].values()
    written.optimizer.state.update(zip(written.model.parameters(), entries, strict=True))
    assert written.train(4, 8) == wanted.train(4, 8)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["contest", "gradient"])
def test_an_earlier_distributed_checkpoint_loads_once_it_is_one_file(tmp_path, name, version):
    saved, wanted = resumed_from(FIXTURES / f"{name}_v{version}.pt")
    names, (group,) = [*dict(wanted.model.named_parameters())], saved["optimizer"]["param_groups"]
    state = dict(zip(names, saved["optimizer"]["state"].values(), strict=True))
    dcp.save({"state": state, "param_groups": [{**group, "params": names}]}, checkpoint_id=tmp_path)
    dcp_to_torch_save(tmp_path, tmp_path / "whole.pt")
    resumed = Run(name, saved["data"])
    resumed.model.load_state_dict(wanted.model.state_dict())
    set_optimizer_state_dict(resumed.model, resumed.optimizer, torch.load(tmp_path / "whole.pt"))
    assert resumed.train(4, 8) == wanted.train(4, 8)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_optimizers_that_a_release_pickled_go_on(version):
    runs = torch.load(FIXTURES / f"optimizers_v{version}.pickle", weights_only=False)
    assert len(runs) == 5
    for name, saved in runs.items():
        optimizer, data = pickle.loads(pickle.dumps(saved))["optimizer"], saved["data"]
        assert optimizer.last_step == saved["optimizer"].last_step is not None

        def loss(x, y, model=saved["model"]):
            return F.cross_entropy(model(x), y)

        before = loss(*data).item()
        reports = train_on_batches(saved["optimizer"], loss, data, saved["batch"], 9)
        assert {report.stochastic for report in reports} == {name == "mini_batch"}
        assert loss(*data) < before


@pytest.mark.parametrize(("full", "flatten"), [(False, False), (False, True), (True, False)])
@pytest.mark.parametrize("name", ["full_batch", "contest", "mini_batch", "gradient"])
def test_torchs_distributed_checkpoint_resumes_exactly(tmp_path, name, full, flatten):
    whole, resumed = Run(name), Run(name)
    options = StateDictOptions(full_state_dict=full, flatten_optimizer_state_dict=flatten)
    whole.train(0, 5)
    saved = get_optimizer_state_dict(whole.model, whole.optimizer, options=options)
    if full:
        saved = through_a_file(saved)
    else:
        dcp.save(saved, checkpoint_id=tmp_path)
        saved = get_optimizer_state_dict(resumed.model, resumed.optimizer, options=options)
        dcp.load(saved, checkpoint_id=tmp_path)
    resumed.model.load_state_dict(whole.model.state_dict())
    set_optimizer_state_dict(resumed.model, resumed.optimizer, saved, options=options)
    assert resumed.train(5, 9) == whole.train(5, 9)
    assert torch.equal(flat(resumed.model), flat(whole.model))


def test_a_load_pre_hook_runs_before_the_checks():
    training = Run("mini_batch")
    training.train(0, 3)
    saved, fresh = training.optimizer.state_dict(), Run("mini_batch").optimizer
    fresh.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["inner"])
    fresh.load_state_dict({"inner": saved})
    assert_identical(fresh.state_dict(), saved)


def test_emptying_the_state_starts_afresh():
    used, new = Run("gradient"), Run("gradient")
    used.train(0, 3)
    new.model.load_state_dict(used.model.state_dict())
    used.optimizer.state.clear()
    assert used.train(3, 6) == new.train(3, 6)


def test_l1_and_bounds_survive_and_a_penalty_is_asked_for():
    model, _ = classification()
    groups = [{"params": model[0].weight, "l1": 0.1, "bounds": (None, torch.ones(6))}]
    groups.append({"params": model[0].bias, "penalty": Absolute(1.0)})
    saved = through_a_file(GradRegNewton(groups).state_dict())
    plain = GradRegNewton([{"params": p} for p in model.parameters()])
    with pytest.raises(ValueError, match="penalty Absolute"):
        plain.load_state_dict(saved)
    plain.param_groups[1]["penalty"] = penalty = Absolute(1.0)
    plain.load_state_dict(saved)
    assert_identical(
        [plain.param_groups[0][key] for key in ("l1", "bounds")], [0.1, (None, torch.ones(6))]
    )
    assert plain.param_groups[1]["penalty"] is penalty


@pytest.mark.parametrize("fault", ["adam", "newer", "another model", "damaged"])
def test_a_state_dict_that_cannot_be_loaded_is_refused(fault):
    model, closure = classification(4)
    optimizer = GradRegNewton(model.parameters())
    run(optimizer, closure, 2)
    other, other_closure = classification(5 if fault == "another model" else 4)
    source = (torch.optim.Adam if fault == "adam" else GradRegNewton)(other.parameters())
    source.step(other_closure)
    saved = source.state_dict()
    if fault == "newer":
        saved["format_version"] += 1
    if fault == "damaged":
        text, *tensors = saved["param_groups"][0]["run"]
        saved["param_groups"][0]["run"] = (text.replace('"gamma"', '"other"'), *tensors)
    message = {"adam": "did not write it", "newer": "Upgrade"}.get(fault, fault)
    with nothing_changes(model, optimizer), pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)

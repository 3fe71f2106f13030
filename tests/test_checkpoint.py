import copy
import io
import pickle

import pytest
import torch
from torch.nn.utils import vector_to_parameters

from tests.resumable import FIXTURES, RELEASED, RUNS, Run
from tests.support import Absolute, assert_identical, classification, flat, nothing_changes, run
from torch_gnr import GradRegNewton


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("how", ["state_dict", "deepcopy", "pickle"])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumed_at_every_step_is_bit_identical(name, how):
    steps = 20 if name == "trusting" else 7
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
    assert all(report.tested for report in reports) == (name != "trusting")
    assert torch.equal(flat(broken.model), flat(whole.model))
    assert_identical(broken.optimizer.state_dict(), whole.optimizer.state_dict())


@pytest.mark.parametrize("name", RELEASED)
def test_released_checkpoints_load_whole_and_continue(name):
    saved = torch.load(FIXTURES / f"{name}_v1.pt")
    resumed = Run(name, saved["data"])
    vector_to_parameters(saved["parameters"], resumed.model.parameters())
    resumed.optimizer.load_state_dict(saved["optimizer"])
    losses = [report.loss for report in resumed.train(4, 8)]
    assert losses == pytest.approx(saved["losses"], rel=1e-3)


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
        del saved["state"][0]["run"][2]["gamma"]
    message = {"adam": "did not write it", "newer": "Upgrade"}.get(fault, fault)
    with nothing_changes(model, optimizer), pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)

"""Reads a `state_dict` of any format, validates it, and prepares it for the optimizer.

Formats 1 and 2 are converted to format 3, and format 3 to the current one. `prepare_state` does not
change the optimizer, so a `state_dict` that it refuses leaves no trace.

The *base class* is `torch.optim.Optimizer`. An *entry* is one parameter's dict in its `state`. Keys
that other code has added to an entry are *foreign*, and are left for the base class to load.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..dispatch.dispatcher import Dispatcher
from ..groups import check_group
from ..layout import Group, all_parameters
from ..mini_batch import state as mini_batch_state
from ..options import Options
from ..protocols import Penalty
from ..rates import LrHistory
from . import checks, records, version_1, version_2, version_3
from .format import FORMAT_VERSION, GROUP_DEFAULTS, read_state_dict
from .records import SavedState

_READABLE_VERSIONS = {1, 2, 3, FORMAT_VERSION}


class PreparedState(NamedTuple):
    """A validated `state_dict`, split into what the base class loads and what it must not.

    Attributes:
        dispatcher: A new `Dispatcher` with the saved states of the `StochasticityDetector` and the
            full-batch stepper.
        entries: A copy of each parameter's mini-batch state. It bypasses the base class, which
            would cast its tensors to the parameters' dtypes.
        penalties: The `penalty` that each group is to have.
        base_state_dict: The input for `Optimizer.load_state_dict`: the groups, and whatever others
            have added to the state.
    """

    dispatcher: Dispatcher
    entries: dict[Tensor, dict[str, Any]]
    penalties: list[Penalty | None]
    base_state_dict: dict[str, Any]


def prepare_state(
    state_dict: dict[str, Any], groups: Sequence[Group], options: Options
) -> PreparedState:
    """Prepare a `state_dict` for an optimizer with these groups. Raise if it does not fit them.

    A wrong number of groups, or of parameters in a group, is left for the base class to refuse.
    """
    version = _format_version_of(state_dict)
    saved = _read(state_dict, version, groups, options.gamma)
    saved_groups = state_dict["param_groups"]
    group_pairs = list(zip(saved_groups, groups, strict=False))

    new_groups = [_prepare_group(saved_group, group) for saved_group, group in group_pairs]
    for group in new_groups:
        group["rates"] = tuple(_lr_history_of(group, saved, version))
    surplus_groups = saved_groups[len(groups) :]

    dispatcher = _restore_dispatcher(saved, all_parameters(groups), options)
    own_entries, foreign_entries = _split_entries(saved, group_pairs)
    # A penalty is saved only by name, so the object is that of the loading optimizer.
    penalties = [
        None if saved_group["penalty"] is None else group["penalty"]
        for saved_group, group in group_pairs
    ]
    return PreparedState(
        dispatcher=dispatcher,
        entries=own_entries,
        penalties=penalties,
        base_state_dict={"state": foreign_entries, "param_groups": [*new_groups, *surplus_groups]},
    )


def upgrade_state_in_place(state: mini_batch_state.State, gamma_multiplier: float) -> None:
    """Convert the entries of `Optimizer.state` if they are of format 2 or 3.

    `ZeroRedundancyOptimizer` loads a checkpoint by writing to the state directly, without calling
    `load_state_dict`. So this runs before every step. `gamma_multiplier` is the option `gamma`.
    """
    # Those formats kept the momentum under the key "long".
    if not state or "long" not in next(iter(state.values())):
        return
    old_entries = state
    if version_2.is_format_2(state):
        old_entries = version_2.convert_entries(state, gamma_multiplier)
    state.update({key: version_3.convert_entry(entry) for key, entry in old_entries.items()})


def _format_version_of(state_dict: dict[str, Any]) -> int:
    """Return the format of a `state_dict`. Raise if it has none, or one that is too new.

    PyTorch's tools drop the top-level "format_version". Format 2 is then recognised by its entries,
    and later formats have a copy of the version in each group.
    """
    groups = state_dict.get("param_groups") or [{}]
    inferred_version = groups[0].get("format_version")
    if version_2.is_format_2(state_dict.get("state", {})):
        inferred_version = 2
    version = state_dict.get("format_version", inferred_version)
    if version is None:
        raise ValueError(
            "This state_dict has no format_version, so GradRegNewton did not write it. "
            "Load the model's weights alone, and start with a new optimizer."
        )
    if version not in _READABLE_VERSIONS:
        raise ValueError(
            f"This state_dict has format version {version}, and this release of torch-gnr reads "
            f"versions up to {FORMAT_VERSION}. Upgrade torch-gnr."
        )
    return int(version)


def _read(
    state_dict: dict[str, Any], version: int, groups: Sequence[Group], gamma_multiplier: float
) -> SavedState:
    """Return the contents of a `state_dict` of this version, converted to the current format."""
    if version == 1:
        saved = version_1.read_state_dict(state_dict, groups)
    elif version == 2:
        saved = version_2.read_state_dict(state_dict, gamma_multiplier)
    else:
        saved = read_state_dict(state_dict)
    if version < FORMAT_VERSION:
        saved = version_3.convert_state(saved)
    return saved


def _prepare_group(saved_group: Group, live_group: Group) -> Group:
    """Return a validated copy of a saved group. Keys that it lacks come from the live group."""
    if saved_group["penalty"] is not None and live_group["penalty"] is None:
        raise ValueError(
            f"This state_dict was saved with the penalty {saved_group['penalty']}, which it cannot "
            "hold. Pass the same penalty to the optimizer before loading."
        )
    fallbacks = {key: live_group.get(key, default) for key, default in GROUP_DEFAULTS.items()}
    group = fallbacks | saved_group
    # The saved group has only the keys of its parameters, and only the name of its penalty.
    check_group({**group, "params": live_group["params"], "penalty": live_group["penalty"]})
    return group | {"run": None, "format_version": FORMAT_VERSION, "rates": tuple(group["rates"])}


def _lr_history_of(group: Group, saved: SavedState, version: int) -> LrHistory:
    """Return a loaded group's history of `lr`. Formats 1 and 2 have one for all groups."""
    history = saved.lr_history
    if history is None:
        history = LrHistory(*group["rates"])
    if version < FORMAT_VERSION:  # Earlier formats keep another flag at this place of the tuple.
        history = history._replace(has_warned_of_harm=False)
    return history


def _restore_dispatcher(
    saved: SavedState, parameters: list[Tensor], options: Options
) -> Dispatcher:
    """Return a dispatcher with the saved state. Raise if that is for parameters of other sizes."""
    dispatcher = Dispatcher(options)
    if saved.detector is not None:
        dispatcher.detector = records.from_plain(saved.detector)
        dispatcher.full_batch.state = records.from_plain(saved.full_batch)
    for index, size in dispatcher.full_batch.state.moving_parameters:
        records.check_parameter_size(index, size, parameters)
    return dispatcher


def _split_entries(
    saved: SavedState, group_pairs: list[tuple[Group, Group]]
) -> tuple[dict[Tensor, dict[str, Any]], dict[Any, Any]]:
    """Validate the saved entries, and separate this optimizer's values from those of others.

    `group_pairs` has each saved group with its live group. Return copies of this optimizer's
    values by parameter, and the rest by their keys in the `state_dict`.
    """
    parameters_by_key = {
        key: parameter
        for saved_group, group in group_pairs
        for key, parameter in zip(saved_group["params"], group["params"], strict=False)
    }
    own_names = mini_batch_state.KEYS
    own_entries = {}
    foreign_entries = dict(saved.entries)
    for key in parameters_by_key.keys() & saved.entries.keys():
        entry = saved.entries[key]
        parameter = parameters_by_key[key]
        checks.check_entry(key, entry, parameter)
        own_values = {name: value for name, value in entry.items() if name in own_names}
        foreign_values = {name: value for name, value in entry.items() if name not in own_names}
        own_entries[parameter] = mini_batch_state.copied(own_values)
        foreign_entries[key] = foreign_values
    return own_entries, foreign_entries

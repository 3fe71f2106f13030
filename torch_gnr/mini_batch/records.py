"""A copy of a named tuple with some fields changed, in a form that `torch.compile` can trace."""

from typing import Any, TypeVar

Record = TypeVar("Record", bound=tuple[Any, ...])


def replaced(record: Record, **changes: Any) -> Record:
    """Do what `record._replace` does, which the compiler of PyTorch 2.9 cannot trace."""
    names: tuple[str, ...] = record._fields  # type: ignore[attr-defined]
    fields = {name: record[index] for index, name in enumerate(names)}
    fields.update(changes)
    return type(record)(**fields)

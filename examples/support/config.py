"""Read settings from a TOML file, and check them against a pydantic class."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from .text import read_text

CONFIGS = Path(__file__).parents[2] / "configs"


class Settings(pydantic.BaseModel):
    """The base of all settings. It refuses unknown keys, wrong types, infinities and NaN."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


SettingsT = TypeVar("SettingsT", bound=Settings)


def read_config(path: Path, kind: type[SettingsT]) -> SettingsT:
    """Return the file's settings as an instance of `kind`, or exit with a line for each mistake."""
    try:
        return kind.model_validate(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise SystemExit(f"{path} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as error:
        lines = [f"{path}: {_describe_mistake(mistake)}" for mistake in error.errors()]
        raise SystemExit("\n".join(lines)) from None


def _describe_mistake(mistake: Mapping[str, Any]) -> str:
    """Return a sentence that names the key of one of pydantic's errors, and what is wrong."""
    key = ".".join(str(part) for part in mistake["loc"])
    if mistake["type"] == "extra_forbidden":
        return f"key {key!r} is not a setting. Check its spelling."
    if mistake["type"] == "missing":
        return f"key {key!r} is missing."
    return f"key {key!r} is wrong. {mistake['msg']}, got {mistake['input']!r}."

"""Settings from a TOML file, checked against a class."""

import tomllib
from pathlib import Path
from typing import TypeVar

import pydantic

from .text import decoded

CONFIGS = Path(__file__).parents[2] / "configs"


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


S = TypeVar("S", bound=Settings)
_REMEDIES = {"extra_forbidden": "is not a setting. Check its spelling", "missing": "is missing"}


def read_config(path: Path, kind: type[S]) -> S:
    try:
        return kind.model_validate(tomllib.loads(decoded(path)))
    except tomllib.TOMLDecodeError as error:
        raise SystemExit(f"{path} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as errors:
        lines = []
        for error in errors.errors():
            key = ".".join(map(str, error["loc"]))
            detail = f"is wrong. {error['msg']}, got {error['input']!r}"
            lines.append(f"{path}: key {key!r} {_REMEDIES.get(error['type'], detail)}.")
        raise SystemExit("\n".join(lines)) from None

"""Strict JSON from our values: no NaN, no Infinity, no NumPy types."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wimpmass.version import __version__

SCHEMA = 1


def jsonable(value: Any) -> Any:
    """Plain lists, dicts and numbers. NaN and infinity become None; other objects their repr."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: jsonable(getattr(value, f.name)) for f in dataclasses.fields(value)}
    # A function's repr holds its address, which would differ from run to run.
    return f"function {value.__qualname__}" if hasattr(value, "__qualname__") else repr(value)


def document(**content: Any) -> dict[str, Any]:
    """What every JSON file of ours holds: the format's number, the version, then the content."""
    return {"schema": SCHEMA, "version": __version__, **jsonable(content)}


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"

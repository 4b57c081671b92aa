"""Strict JSON from our values: no NaN, no Infinity, no NumPy types."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass._util.version import __version__

SCHEMA = 1
MAX_DOCUMENT_BYTES = 2**28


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
    text = repr(value)
    # An address would differ from run to run.
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>" if " at 0x" in text else text


def document(**content: Any) -> dict[str, Any]:
    """What every JSON file of ours holds: the format's number, the version, then the content."""
    return {"schema": SCHEMA, "version": __version__, **jsonable(content)}


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def read_document(path: Path, kind: str, keys: Collection[str], remedy: str = "") -> dict[str, Any]:
    """A JSON file of ours, if it has these keys and a format that this version can read.

    `remedy` ends the message about a file that is damaged, or is not ours.
    """
    path = Path(os.path.expanduser(path))
    try:
        if path.stat().st_size > MAX_DOCUMENT_BYTES:
            raise ValueError(f"it is larger than {MAX_DOCUMENT_BYTES // 2**20} MiB")
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a wimpmass {kind}: {error}. {remedy}".strip()) from None
    if isinstance(content, dict) and content.get("schema", SCHEMA) != SCHEMA:
        raise InputError(
            f"{path} has format {content['schema']!r}, and this version reads format {SCHEMA}. "
            "Upgrade wimpmass."
        )
    if not isinstance(content, dict) or not all(key in content for key in ("schema", *keys)):
        fault = f"it lacks {' or '.join(keys)}"
        raise InputError(f"{path} is not a wimpmass {kind}: {fault}. {remedy}".strip())
    return content

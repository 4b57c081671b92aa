"""The error for bad input, and what its messages share."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the value and the remedy."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them all."""
    names = dict.fromkeys(known)
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names)}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({module} is not installed). "
            f'In a clone of wimpmass, run: pip install ".[{extra}]"'
        ) from None

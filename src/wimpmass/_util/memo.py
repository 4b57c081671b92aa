"""Reusing results within one task. Never beyond it, since a user's function may change."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_KEPT: ContextVar[dict[Hashable, Any] | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def remembered(
    key: Callable[..., Hashable],
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """While `remembering`, calls with one key share their result, which none may change."""

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @functools.wraps(function)
        def recall(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
            if (kept := _KEPT.get()) is None:
                return function(*args, **kwargs)
            if (call := (function, key(*args, **kwargs))) not in kept:
                # The arguments are kept alive, so that a key may hold their addresses.
                kept[call] = function(*args, **kwargs), args, kwargs
            return kept[call][0]

        return recall

    return decorate

"""Interactions from the tables of a file or of a saved result."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.built_in import BuiltIn
from wimpmass.physics.interactions.spin_dependent import SpinDependent
from wimpmass.physics.interactions.spin_independent import SpinIndependent
from wimpmass.physics.interactions.sums import SHARE_KEY

KINDS: dict[str, type[BuiltIn]] = {kind.NAME: kind for kind in (SpinIndependent, SpinDependent)}
_MOST_PARTS = 32


def make_interaction(description: Any) -> Interaction:
    """From a name, a table of `name` and arguments, or a list of those, which is their sum."""
    if not isinstance(description, list):
        return _one(description)
    if not 0 < len(description) <= _MOST_PARTS:
        raise InputError(f"A sum needs 1 to {_MOST_PARTS} interactions, not {len(description)}.")
    return functools.reduce(operator.add, map(_one, description))


def _one(description: Any) -> Interaction:
    if not isinstance(description, str | Mapping):
        raise InputError(
            'An interaction must be a table, such as {name = "spin-dependent", proton = 1, '
            f"neutron = 0}}, not {description!r:.60}."
        )
    given: dict[str, Any] = (
        {"name": description} if isinstance(description, str) else dict(description)
    )
    kind = KINDS[check_choice("interaction", given.pop("name", SpinIndependent.NAME), KINDS)]
    known = ["name", *(field.name for field in dataclasses.fields(kind)), SHARE_KEY]
    for key in given:
        check_choice(f"key of a {kind.NAME} interaction,", key, known)
    share = given.pop(SHARE_KEY, 1.0)
    return kind(**given) * share


def stored_interaction(settings: Mapping[str, Any]) -> Interaction:
    """The interaction that a result's settings record."""
    if "interaction" not in settings:
        return SpinIndependent(settings.get("fn_fp", 1.0))
    if code := own_code(settings["interaction"]):
        raise InputError(
            f"This result was fitted with code of your own ({code}), which a result cannot hold. "
            "Give the same interaction again, as interaction=."
        )
    return make_interaction(settings["interaction"])


def own_code(description: Any) -> str:
    """The name of the first class or function of a user's in a description, or an empty text."""
    if isinstance(description, Mapping):
        if name := description.get("class") or description.get("function"):
            return str(name)
        description = list(description.values())
    return (
        next(filter(None, map(own_code, description)), "") if isinstance(description, list) else ""
    )

"""Interactions from the tables of a file or of a saved result, and users' code told apart."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass.physics.interactions.base import SHARE_KEY, Interaction, point_like
from wimpmass.physics.interactions.built_in import BuiltIn
from wimpmass.physics.interactions.spin_dependent import SpinDependent
from wimpmass.physics.interactions.spin_independent import SpinIndependent
from wimpmass.physics.nuclei import Target
from wimpmass.physics.scattering import Scattering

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
    if code := _own_code(settings["interaction"]):
        raise InputError(
            f"This result was fitted with code of your own ({code}), which a result cannot hold. "
            "Give the same interaction again, as interaction=."
        )
    return make_interaction(settings["interaction"])


def code_digest(key: str, interaction: Interaction, targets: Sequence[Target]) -> dict[str, str]:
    """An entry that tells a user's code by its values, of which its name says nothing."""
    if not _own_code(interaction.description()):
        return {}
    energies, samples = np.geomspace(0.01, 200, 64), []
    free = interaction.free_parameter(targets)
    for value in free.trials[[0, -1]] if free else [None]:
        for target in targets:
            scattering = Scattering(target, interaction.at(value), point_like)
            samples.append(scattering.forms(energies))
            for mass in (10.0, 300.0):
                samples += [*scattering.weights(energies, mass), scattering.speeds(energies, mass)]
    # Few digits, so that another machine's last bits do not make it another interaction.
    text = " ".join(f"{value:.6g}" for value in np.concatenate(samples, axis=None))
    return {key: hashlib.sha256(text.encode()).hexdigest()[:16]}


def _own_code(description: Any) -> str:
    """The name of the first class or function of a user's in a description, or an empty text."""
    if isinstance(description, Mapping):
        if name := description.get("class") or description.get("function"):
            return str(name)
        description = list(description.values())
    return (
        next(filter(None, map(_own_code, description)), "") if isinstance(description, list) else ""
    )

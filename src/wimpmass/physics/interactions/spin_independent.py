"""Coherent scattering on all nucleons, and `fn_fp`, the shorthand for it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.form_factors import FormFactor, form_amplitudes
from wimpmass.physics.interactions.base import Factorised, FreeParameter, Interaction
from wimpmass.physics.nuclei import Nucleus, Target


@dataclass(frozen=True)
class SpinIndependent(Interaction):
    """E = [Z + (A − Z) f_n/f_p]² with the detector's form factor; σ is the proton's cross section.

    Args:
        fn_fp: the ratio of the couplings to neutrons and protons, or "free".
    """

    fn_fp: Any = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.fn_fp, str) and self.fn_fp == "free"):
            object.__setattr__(self, "fn_fp", check_number("fn_fp", self.fn_fp))

    def _strength(self, nucleus: Nucleus, ratio: Any = None) -> Any:
        return nucleus.coherent_charge(self.fn_fp if ratio is None else ratio) ** 2

    def weights(self, nucleus: Nucleus, energies: Floats, mass: float) -> tuple[Any, Any]:
        return self._strength(nucleus), 0.0

    def forms(self, target: Target, energies: Floats, form_factor: FormFactor) -> Any:
        return form_amplitudes(form_factor, target, energies) ** 2

    def factorised(self, target: Target, form_factor: FormFactor) -> Factorised:
        nucleus = target.nucleus
        return Factorised(nucleus, functools.partial(self._strength, nucleus), form_factor)

    def free_parameter(self, targets: Sequence[Target]) -> FreeParameter | None:
        if not self.is_free:
            return None
        # There is a minimum on either side of each ratio at which a target sees nothing.
        nuclei = map(main_isotope, targets)
        zeros = [n.charge / (n.charge - n.mass_number) for n in nuclei if n.mass_number > n.charge]
        offsets = np.geomspace(0.01, 30, 8)
        trials = np.unique(np.append(np.add.outer(zeros, [-offsets, offsets]), 1.0))
        # A ratio beyond these limits is as good as infinite.
        return FreeParameter("fn_fp", 1.0, 0.02, (-100.0, 100.0), trials)

    def at(self, value: float | None = None) -> Interaction:
        return SpinIndependent(1.0 if value is None else value) if self.fn_fp == "free" else self

    def settings(self) -> dict[str, Any]:
        return {"fn_fp": self.fn_fp}


DEFAULT_INTERACTION = SpinIndependent()


def resolve_interaction(interaction: Interaction | None, fn_fp: Any) -> Interaction:
    """The interaction that a call's `interaction` or its shorthand `fn_fp` stands for."""
    shorthand = SpinIndependent(fn_fp)
    if interaction is None:
        return shorthand
    if not isinstance(interaction, Interaction):
        raise InputError(f"interaction must be such as SpinIndependent(), not {interaction!r:.60}.")
    if shorthand not in (DEFAULT_INTERACTION, interaction):
        raise InputError("Give fn_fp within the interaction, or instead of it, and not both.")
    return interaction


def stored_interaction(settings: Mapping[str, Any]) -> Interaction:
    """The interaction that a result's settings record."""
    return SpinIndependent(settings.get("fn_fp", 1.0))


def main_isotope(target: Target) -> Nucleus:
    return target.nuclei[int(np.argmax(target.mass_fractions))]

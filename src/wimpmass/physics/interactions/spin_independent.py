"""Coherent scattering on all nucleons, and `fn_fp`, the shorthand for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.form_factors import FormFactor, form_amplitudes
from wimpmass.physics.interactions.base import Factorised, Interaction
from wimpmass.physics.interactions.built_in import BuiltIn
from wimpmass.physics.interactions.free import FreeParameter, free_ratio
from wimpmass.physics.nuclei import Nucleus, Target


@dataclass(frozen=True, repr=False)
class SpinIndependent(BuiltIn):
    """Coherent scattering on all nucleons, with the detector's form factor.

    The rate goes as E = [Z + (A − Z) f_n/f_p]², and the cross section is that on a proton.
    Any one of `fn_fp`, `mediator_mass` and `splitting` may be "free", and is then fitted.

    Args:
        fn_fp: the ratio of the couplings to neutrons and protons.
        momentum_power: n; the rate gains (q / 100 MeV)ⁿ, where q is the momentum transfer.
        mediator_mass: M in GeV; the rate gains M⁴/(q² + M²)². By default it is heavy.
        splitting: the mass in keV that the WIMP gains. Negative is exothermic.
        free_range: the lowest and highest value of the parameter that is "free".

    Example:
        >>> wm.SpinIndependent(splitting="free", free_range=(0, 100)).at(40)
        SpinIndependent(fn_fp=1, splitting=40)
    """

    NAME = "spin-independent"
    COUPLINGS = ("fn_fp",)

    fn_fp: Any = 1.0

    def weights(self, nucleus: Nucleus, energies: Floats, mass: float) -> tuple[Any, Any]:
        strength = nucleus.coherent_charge(self.fn_fp) ** 2
        return strength * self.propagator(energies, nucleus.mass), 0.0

    def forms(self, target: Target, energies: Floats, form_factor: FormFactor) -> Any:
        squared = form_amplitudes(form_factor, target, energies) ** 2
        if self.momentum_power:
            squared *= self.momentum_factor(energies, target.stacked_nuclei.mass)
        return squared

    def _factorised(self, target: Target, form_factor: FormFactor) -> Factorised:
        nucleus = target.nucleus

        def shape(q: Floats) -> Any:
            return self.momentum_factor(q, nucleus.mass) * self.propagator(q, nucleus.mass)

        def strength(ratio: Any) -> Any:
            fixed = self._start if self.is_free else self.fn_fp
            return nucleus.coherent_charge(fixed if ratio is None else ratio) ** 2

        varies = self.momentum_power or self.mediator_mass
        return Factorised(nucleus, strength, form_factor, shape if varies else None)

    def _free_coupling(self, targets: Sequence[Target]) -> FreeParameter:
        nuclei = map(main_isotope, targets)
        zeros = [n.charge / (n.charge - n.mass_number) for n in nuclei if n.mass_number > n.charge]
        return free_ratio("fn_fp", self.free_range, zeros)

    def settings(self) -> dict[str, Any]:
        is_shorthand = self.is_built_in and len(self._arguments()) == 1
        return {"fn_fp": self.fn_fp} if is_shorthand else super().settings()


DEFAULT_INTERACTION = SpinIndependent()


def resolve_interaction(interaction: Interaction | None, fn_fp: Any) -> Interaction:
    """The interaction that a call's `interaction` or its shorthand `fn_fp` stands for."""
    is_default = isinstance(fn_fp, float) and fn_fp == 1
    shorthand = DEFAULT_INTERACTION if is_default else SpinIndependent(fn_fp)
    if interaction is None:
        return shorthand
    if not isinstance(interaction, Interaction):
        raise InputError(f"interaction must be such as SpinIndependent(), not {interaction!r:.60}.")
    if shorthand not in (DEFAULT_INTERACTION, interaction):
        raise InputError("Give fn_fp within the interaction, or instead of it, and not both.")
    return interaction


def main_isotope(target: Target) -> Nucleus:
    return target.nuclei[int(np.argmax(target.mass_fractions))]

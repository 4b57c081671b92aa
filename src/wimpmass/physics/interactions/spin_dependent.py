"""Scattering on the spin of the nucleus."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import jsonable
from wimpmass.physics.constants import HBAR_C
from wimpmass.physics.curves import Curve, evaluate
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.interactions import spins as nuclear_spins
from wimpmass.physics.interactions.base import (
    Factorised,
    isotope_name,
    only_isotopes,
    point_like,
)
from wimpmass.physics.interactions.built_in import BuiltIn
from wimpmass.physics.interactions.free import FreeParameter, free_ratio
from wimpmass.physics.interactions.spins import NO_SPIN, TERMS, Spin
from wimpmass.physics.kinematics import momentum_squared
from wimpmass.physics.nuclei import Nucleus, Target

# The thin shell's first zero is filled in: between these values of qr, F² is constant.
_PLATEAU, _PLATEAU_HEIGHT = (2.55, 4.5), 0.047
# Isotopes of unknown spin are left out, with a warning, up to this share of a target's mass.
_TRACE = 0.01


@dataclass(frozen=True, repr=False)
class SpinDependent(BuiltIn):
    """Scattering on the nuclear spin J, with the thin-shell form factor, which is crude.

    The rate goes as E = (4/3) (J + 1)/J (a_p⟨S_p⟩ + a_n⟨S_n⟩)², and the cross section is that on a
    nucleon whose coupling is 1. The detector's `form_factor` is not used.
    Any one of `proton`, `neutron`, `mediator_mass` and `splitting` may be "free".

    Args:
        proton, neutron: the relative couplings a_p and a_n. For protons alone give `neutron=0`.
        spins: (J, ⟨S_p⟩, ⟨S_n⟩) by isotope, in place of the published ones; 0 leaves one out.
        structure_factors: by isotope, a mapping of "proton", "neutron" and "interference" to
            tables or functions of the energy in keV. They replace ⟨S_p⟩, ⟨S_n⟩ and the thin
            shell: E = 4π/(3(2J + 1)) · (a_p² S_proton + a_n² S_neutron + a_p a_n S_interference).
        momentum_power, mediator_mass, splitting, free_range: as for `SpinIndependent`.

    Example:
        >>> wm.SpinDependent(proton=1, neutron=0, momentum_power=2)
        SpinDependent(proton=1, neutron=0, momentum_power=2)
    """

    NAME = "spin-dependent"
    COUPLINGS = ("proton", "neutron")

    proton: Any = 0.0
    neutron: Any = 1.0
    _: KW_ONLY
    spins: Any = None
    structure_factors: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, check in (
            ("spins", nuclear_spins.check_spin),
            ("structure_factors", nuclear_spins.check_structure),
        ):
            self._set(name, nuclear_spins.check_by_isotope(name, getattr(self, name), check))
        if not any(isinstance(a, float) and a for a in (self.proton, self.neutron)):
            raise InputError(
                "The couplings are relative, so one of proton and neutron must be a number other "
                'than 0: as in SpinDependent(proton=1, neutron="free").'
            )
        needed = (self.proton, self.neutron, self.proton and self.neutron)
        for isotope, given in (self.structure_factors or {}).items():
            if missing := [t for t, a in zip(TERMS, needed, strict=True) if a and t not in given]:
                raise InputError(
                    f"With proton={self.proton!r} and neutron={self.neutron!r}, the structure "
                    f"factors of {isotope} also need {' and '.join(map(repr, missing))}."
                )

    def _spin(self, nucleus: Nucleus) -> Spin | None:
        own = (self.spins or {}).get(isotope_name(nucleus))
        return own or nuclear_spins.published_spin(nucleus)

    def _structure(self, nucleus: Nucleus) -> dict[str, Any]:
        return (self.structure_factors or {}).get(isotope_name(nucleus), {})

    def _unknown(self, target: Target) -> list[Nucleus]:
        return [nucleus for nucleus in target.nuclei if self._spin(nucleus) is None]

    def isotopes(self, target: Target) -> Sequence[Nucleus]:
        known = [n for n in target.nuclei if (self._spin(n) or NO_SPIN).total]
        if unknown := self._unknown(target):
            is_trace = sum(only_isotopes(target, unknown).mass_fractions) <= _TRACE
            if not (known and is_trace) or any(map(self._structure, unknown)):
                raise InputError(
                    f"We have no spin values for {_names(unknown)}, in {target.name}. "
                    + _give_spins(unknown)
                )
        return known

    def omissions(self, target: Target) -> list[str]:
        if not (unknown := self._unknown(target)):
            return []
        return [
            f"The rate on {target.name} leaves out {_names(unknown)}, whose spin values we lack. "
            + _give_spins(unknown)
        ]

    def notes(self, target: Target) -> list[str]:
        notes, isotopes = self.omissions(target), self.isotopes(target)
        if not isotopes:
            notes.append(f"{target.name} has no spin, and so sees no spin-dependent scattering.")
        if crude := [nucleus for nucleus in isotopes if not self._structure(nucleus)]:
            notes.append(
                f"The thin-shell form factor of {_names(crude)} is crude: for heavy nuclei it is "
                "off by up to a factor of 2 or 3, which can bias the mass. Give structure_factors."
            )
        for nucleus in isotopes:
            if tables := [t for t in self._structure(nucleus).values() if isinstance(t, Curve)]:
                low, high = max(t.x[0] for t in tables), min(t.x[-1] for t in tables)
                notes.append(
                    f"The structure factors of {isotope_name(nucleus)} cover {low:g}–{high:g} keV. "
                    "Their end values are kept beyond."
                )
        return notes

    def _strength(self, nucleus: Nucleus, proton: Any, neutron: Any) -> Any:
        total, protons, neutrons = self._spin(nucleus) or NO_SPIN
        amplitude = proton * protons + neutron * neutrons
        return 4 / 3 * (total + 1) / total * amplitude**2 if total else 0.0

    def _from_structure(self, nucleus: Nucleus, energies: Floats) -> Floats:
        what, terms = f"A structure factor of {isotope_name(nucleus)}", self._structure(nucleus)
        products = (self.proton**2, self.neutron**2, self.proton * self.neutron)
        values = np.array(
            [
                product * evaluate(terms[term], energies, what)
                for term, product in zip(TERMS, products, strict=True)
                if product
            ]
        )
        total = values.sum(axis=0)
        # Published fits cancel only to a few digits.
        if (negative := total < -0.01 * np.abs(values).sum(axis=0)).any():
            raise InputError(
                f"The structure factors of {isotope_name(nucleus)} add up to a negative rate at "
                f"{np.asarray(energies)[negative][0]:g} keV. Check their signs and their range."
            )
        spin = (self._spin(nucleus) or NO_SPIN).total
        return 4 * math.pi / (3 * (2 * spin + 1)) * np.maximum(total, 0.0)

    def weights(self, nucleus: Nucleus, energies: Floats, mass: float) -> tuple[Any, Any]:
        # Structure factors count as weights, since a free coupling changes their mixture.
        if self._structure(nucleus):
            strength = self._from_structure(nucleus, energies)
        else:
            strength = self._strength(nucleus, self.proton, self.neutron)
        return strength * self.propagator(energies, nucleus.mass), 0.0

    def _form(self, nucleus: Nucleus, energies: Any) -> Any:
        shell = (
            np.ones_like(energies) if self._structure(nucleus) else thin_shell(nucleus, energies)
        )
        return shell * self.momentum_factor(energies, nucleus.mass)

    def forms(self, target: Target, energies: Floats, form_factor: FormFactor) -> Any:
        return np.array([self._form(nucleus, energies) for nucleus in target.nuclei])

    def bends(self, nucleus: Nucleus) -> Sequence[float]:
        edges = [] if self._structure(nucleus) else [(x / _phase(nucleus)) ** 2 for x in _PLATEAU]
        return [*super().bends(nucleus), *edges]

    def _factorised(self, target: Target, form_factor: FormFactor) -> Factorised | None:
        if not (isotopes := self.isotopes(target)):
            return None if self.is_free else Factorised(target.nucleus, lambda _: 0.0, point_like)
        tabulated = any(map(self._structure, isotopes))
        if tabulated and self.is_free:
            return None
        spinning, fixed = only_isotopes(target, isotopes), self.at()
        assert isinstance(fixed, SpinDependent)
        shares = dict(zip(isotopes, spinning.mass_fractions, strict=True))

        def strength(value: Any) -> Any:
            if tabulated:
                return 1.0
            couplings = {"proton": fixed.proton, "neutron": fixed.neutron}
            couplings |= {} if value is None else {self.free_name: value}
            return sum(share * self._strength(n, **couplings) for n, share in shares.items())

        def shape(q: Any) -> Any:
            rates = (f * fixed.weights(n, q, 1.0)[0] * self._form(n, q) for n, f in shares.items())
            return sum(rates) / (strength(None) or 1.0)

        whole = sum(shares.values())
        mean = Target(target.name, spinning.nuclei, tuple(f / whole for f in shares.values()))
        return Factorised(mean.nucleus, strength, point_like, shape)

    def _free_coupling(self, targets: Sequence[Target]) -> FreeParameter:
        is_proton = self.free_name == "proton"
        other, zeros = self.neutron if is_proton else self.proton, []
        for target in targets:
            for nucleus in self.isotopes(target):
                _, protons, neutrons = self._spin(nucleus) or NO_SPIN
                with_free, with_other = (protons, neutrons) if is_proton else (neutrons, protons)
                zeros.append(-other * with_other / with_free if with_free else math.inf)
        return free_ratio(self.free_name, self.free_range, zeros, abs(other))

    def description(self) -> Any:
        described = super().description()
        if "structure_factors" in described:
            described["structure_factors"] = {
                isotope: {term: _describe_factor(one) for term, one in terms.items()}
                for isotope, terms in self.structure_factors.items()
            }
        return jsonable(described)


def thin_shell(nucleus: Nucleus, energies: Any) -> Any:
    """F² = (sin x / x)² with x = qr and r = A^(1/3) fm: Lewin and Smith, Astropart. Phys. 6, 87."""
    x = _phase(nucleus) * np.sqrt(energies)
    filled = (x > _PLATEAU[0]) & (x < _PLATEAU[1])
    return np.where(filled, _PLATEAU_HEIGHT, np.sinc(x / math.pi) ** 2)


def _phase(nucleus: Nucleus) -> float:
    """qr at 1 keV."""
    return math.sqrt(momentum_squared(1.0, nucleus.mass)) * nucleus.mass_number ** (1 / 3) / HBAR_C


def _names(nuclei: Sequence[Nucleus]) -> str:
    return ", ".join(map(isotope_name, nuclei))


def _give_spins(unknown: Sequence[Nucleus]) -> str:
    name = isotope_name(unknown[0])
    return f'Give spins={{"{name}": (J, S_p, S_n)}}, or spins={{"{name}": 0}} to leave it out.'


def _describe_factor(factor: Any) -> Any:
    if isinstance(factor, Curve):
        return np.column_stack([factor.x, factor.y])
    name = getattr(factor, "__name__", type(factor).__name__)
    return {"function": getattr(factor, "__qualname__", name)}

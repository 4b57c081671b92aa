"""What the built-in interactions share: a power of the momentum, a mediator, and a splitting."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from wimpmass._util.arguments import check_number
from wimpmass._util.errors import InputError
from wimpmass.physics import kinematics
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.interactions.base import Factorised, Interaction
from wimpmass.physics.interactions.free import (
    FreeParameter,
    Limits,
    free_mediator,
    free_splitting,
    is_left_free,
    require_one_free,
)
from wimpmass.physics.nuclei import Nucleus, Target

REFERENCE_MOMENTUM = 0.1  # GeV

_BOUNDS: dict[str, dict[str, Any]] = {
    "momentum_power": {"at_least": 0, "at_most": 8},
    "mediator_mass": {"at_least": 1e-6, "unit": "GeV"},
    "splitting": {"at_least": -1e4, "at_most": 1e4, "unit": "keV"},
}
_REMEDIES = {
    "mediator_mass": "It is in GeV, and 1e-6 is as good as massless.",
    "splitting": "It is in keV.",
    "momentum_power": "For a rate that falls with the momentum, give a mediator_mass.",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class BuiltIn(Interaction):
    """The rate gains (q / 100 MeV)ⁿ M⁴/(q² + M²)², and the WIMP `splitting` keV of mass."""

    NAME: ClassVar[str]  # in files
    COUPLINGS: ClassVar[tuple[str, ...]]

    momentum_power: float = 0.0
    mediator_mass: Any = None
    splitting: Any = 0.0
    free_range: Limits | None = None

    def __post_init__(self) -> None:
        self._set("momentum_power", _check("momentum_power", self.momentum_power))
        names = [*self.COUPLINGS, "splitting"]
        if isinstance(self.mediator_mass, float) and self.mediator_mass == math.inf:
            self._set("mediator_mass", None)
        names += ["mediator_mass"] * (self.mediator_mass is not None)
        free = []
        for name in names:
            if is_left_free(value := getattr(self, name)):
                free.append(name)
            else:
                self._set(name, _check(name, value))
        require_one_free(free)
        self._set("_free_name", "".join(free))
        if self.free_range is not None:
            self._set("free_range", _check_range(self.free_name, self.free_range))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @property
    def free_name(self) -> str:
        return str(vars(self)["_free_name"])

    def momentum_factor(self, energies: Any, nuclear_mass: Any) -> Any:
        """(q / 100 MeV)ⁿ, which belongs in `forms`."""
        if not self.momentum_power:
            return 1.0
        squared = kinematics.momentum_squared(energies, nuclear_mass)
        return (squared / REFERENCE_MOMENTUM**2) ** (self.momentum_power / 2)

    def propagator(self, energies: Any, nuclear_mass: Any) -> Any:
        """M⁴/(q² + M²)², which belongs in `weights`, since M may be free."""
        if self.mediator_mass is None:
            return 1.0
        squared = kinematics.momentum_squared(energies, nuclear_mass)
        return (1 + squared / self.mediator_mass / self.mediator_mass) ** -2.0

    def bends(self, nucleus: Nucleus) -> Sequence[float]:
        if self.mediator_mass is None or self.mediator_mass > 1:
            return ()
        # The propagator falls from q = M on. Powers of two let the isotopes share their cuts.
        knee = self.mediator_mass**2 / kinematics.momentum_squared(1.0, nucleus.mass)
        return [2.0**power for power in range(math.floor(math.log2(knee)) - 6, 3)]

    def minimum_speed(self, energies: Any, mass: Any, nuclear_mass: Any) -> Any:
        if not self.splitting:
            return kinematics.minimum_speed(energies, mass, nuclear_mass)
        return kinematics.inelastic_speed(energies, mass, nuclear_mass, self.splitting)

    def energies_at(self, speeds: Any, mass: Any, nuclear_mass: Any) -> tuple[Any, Any]:
        if not self.splitting:
            return super().energies_at(speeds, mass, nuclear_mass)
        return kinematics.inelastic_energies(speeds, mass, nuclear_mass, self.splitting)

    def factorised(self, target: Target, form_factor: FormFactor) -> Factorised | None:
        if self.splitting or self.free_name == "mediator_mass" or not self.is_built_in:
            return None
        if self.free_range:  # the conditional method would try every ratio regardless
            return None
        return self._factorised(target, form_factor)

    @abc.abstractmethod
    def _factorised(self, target: Target, form_factor: FormFactor) -> Factorised | None:
        """The same, given that the scattering is elastic and that at most a coupling is free."""

    def free_parameter(self, targets: Sequence[Target]) -> FreeParameter | None:
        if self.free_name == "splitting":
            return free_splitting(self.free_range)
        if self.free_name == "mediator_mass":
            return free_mediator(self.free_range)
        return self._free_coupling(targets) if self.free_name else None

    @abc.abstractmethod
    def _free_coupling(self, targets: Sequence[Target]) -> FreeParameter:
        """The free parameter, given that it is one of `COUPLINGS`."""

    def at(self, value: float | None = None) -> Interaction:
        if not self.free_name:
            return self
        changes: dict[str, Any] = {self.free_name: self._start if value is None else value}
        return dataclasses.replace(self, free_range=None, **changes)

    @functools.cached_property
    def _start(self) -> float:
        free = self.free_parameter(())
        assert free is not None
        return free.start

    def _arguments(self) -> dict[str, Any]:
        """The couplings, and whatever else differs from its default."""
        values = {f.name: (getattr(self, f.name), f.default) for f in dataclasses.fields(self)}
        changed = {name: value for name, (value, default) in values.items() if value != default}
        return {name: getattr(self, name) for name in self.COUPLINGS} | changed

    def description(self) -> Any:
        if not self.is_built_in:
            return super().description()
        limits = {"free_range": list(self.free_range)} if self.free_range else {}
        return {"name": self.NAME} | self._arguments() | limits

    def __repr__(self) -> str:
        arguments = (
            f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in self._arguments().items()
        )
        return f"{type(self).__name__}({', '.join(arguments)})"


def _check(name: str, value: object) -> float:
    try:
        return check_number(name, value, **_BOUNDS.get(name, {}))
    except InputError as error:
        raise InputError(f"{error} {_REMEDIES.get(name, '')}".strip()) from None


def _check_range(name: str, limits: Any) -> Limits:
    if not name:
        raise InputError('free_range bounds the parameter that is "free", but none is. Remove it.')
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError(f"free_range must be two values of {name}, not {limits!r:.60}.")
    low, high = (_check(name, limit) for limit in limits)
    if low >= high:
        raise InputError(f"free_range must increase, but runs from {low:g} to {high:g}.")
    return low, high

"""What every interaction answers.

An isotope's rate per unit mass of it is

    dR/dQ = ρ σ / (2 m μ_p²) · form(Q) · [E(Q) η(v_min) + H(Q) h(v_min)],

with the halo's integrals η(v) = ∫_v f₁(u)/u du and h(v) = ∫_v f₁(u) (u² − v²)/(c² u) du.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.jsonable import jsonable
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.kinematics import maximum_energy, minimum_speed
from wimpmass.physics.nuclei import Nucleus, Target


class FreeParameter(NamedTuple):
    """A number of an interaction that is left to the fit.

    Its likelihood may have several minima, so a search starts from each of `trials`.
    """

    name: str
    start: float
    step: float
    limits: tuple[float, float]
    trials: Floats


class Factorised(NamedTuple):
    """A target's rate as strength · F²(Q) · η(α√Q) of one nucleus, as the ideal methods need it.

    `strength` takes the values of a free parameter, or None for the interaction as it stands.
    """

    nucleus: Nucleus
    strength: Callable[[Any], Any]
    form_factor: FormFactor


class Interaction(abc.ABC):
    """An isotope's rate at an energy, and the speeds and energies that go together.

    Only `weights` must be defined. The rest describes elastic scattering with nothing left free.
    """

    @abc.abstractmethod
    def weights(self, nucleus: Nucleus, energies: Floats, mass: float) -> tuple[Any, Any]:
        """E and H, each a number or an array, at recoil energies in keV and a mass in GeV."""

    def forms(self, target: Target, energies: Floats, form_factor: FormFactor) -> Any:
        """A factor of both weights that no fit varies, such as F², with a row for each isotope."""
        return np.ones((len(target.nuclei), len(energies)))

    def minimum_speed(self, energies: Any, mass: Any, nuclear_mass: Any) -> Any:
        """The slowest WIMP, in km/s, that can give a nucleus these energies."""
        return minimum_speed(energies, mass, nuclear_mass)

    def energies_at(self, speeds: Any, mass: Any, nuclear_mass: Any) -> tuple[Any, Any]:
        """The softest and the hardest recoil that these speeds can cause; NaN if none."""
        hardest = maximum_energy(speeds, mass, nuclear_mass)
        return 0 * hardest, hardest

    def factorised(self, target: Target, form_factor: FormFactor) -> Factorised | None:
        """The rate in the ideal methods' form, if it has that form."""
        return None

    def free_parameter(self, targets: Sequence[Target]) -> FreeParameter | None:
        """What is left to a fit of these targets, if anything."""
        return None

    def at(self, value: float | None = None) -> Interaction:
        """This interaction with its free parameter set: to `value`, or else to its start."""
        return self

    @property
    def free_name(self) -> str:
        """The name of the attribute that is "free", or an empty text."""
        names = (
            key for key, value in vars(self).items() if isinstance(value, str) and value == "free"
        )
        return next(names, "")

    @property
    def is_free(self) -> bool:
        return bool(self.free_name)

    def settings(self) -> dict[str, Any]:
        """Its entries in the settings of a result."""
        return {"interaction": jsonable(self)}

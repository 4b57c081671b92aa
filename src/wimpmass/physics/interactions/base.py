"""What every interaction answers, and the sum of several.

An isotope's rate per unit mass of it is

    dR/dQ = ρ σ / (2 m μ_p²) · form(Q) · [E(Q) η(v_min) + H(Q) h(v_min)],

with the halo's integrals η(v) = ∫_v f₁(u)/u du and h(v) = ∫_v f₁(u) (u² − v²)/(c² u) du.
"""

from __future__ import annotations

import abc
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.jsonable import jsonable
from wimpmass.physics.curves import ArrayFunction
from wimpmass.physics.form_factors import FormFactor, form_amplitude
from wimpmass.physics.interactions.free import FreeParameter, is_left_free, require_one_free
from wimpmass.physics.kinematics import maximum_energy, minimum_speed
from wimpmass.physics.nuclei import Nucleus, Target

# In the description of a sum, the key of each term's factor.
SHARE_KEY = "relative_cross_section"


class Factorised(NamedTuple):
    """A target's rate as strength · F²(Q) · shape(Q) · η(α√Q), as the ideal methods need it.

    Attributes:
        nucleus: the one that gives α.
        strength: takes the values of a free parameter, or None for the interaction as it stands.
        shape: a further factor, which may have corners. The methods treat it as an efficiency.
    """

    nucleus: Nucleus
    strength: Callable[[Any], Any]
    form_factor: FormFactor
    shape: ArrayFunction | None = None

    def at_energies(self, energies: Floats) -> Floats:
        """All but η."""
        squared = form_amplitude(self.form_factor, self.nucleus, energies) ** 2
        return self.strength(None) * squared * (self.shape(energies) if self.shape else 1.0)


def point_like(energies: Any) -> float:
    """The form factor of a `Factorised` whose shape holds all that depends on the energy."""
    return 1.0


def isotope_name(nucleus: Nucleus) -> str:
    return f"{nucleus.element}{nucleus.mass_number:g}"


def only_isotopes(target: Target, nuclei: Sequence[Nucleus]) -> Target:
    """These of a target's isotopes, which keep their shares of the whole target's mass."""
    if len(nuclei) == len(target.nuclei):
        return target
    shares = dict(zip(target.nuclei, target.mass_fractions, strict=True))
    return Target(target.name, tuple(nuclei), tuple(shares[nucleus] for nucleus in nuclei))


class Interaction(abc.ABC):
    """How a WIMP scatters on a nucleus. Subclass it for an interaction of your own.

    Only `weights` must be defined. The rest describes elastic scattering with nothing left free.
    Interactions add, and a number scales the cross section: `a + 0.1 * b`.
    """

    @abc.abstractmethod
    def weights(self, nucleus: Nucleus, energies: Floats, mass: float) -> tuple[Any, Any]:
        """The weights in one isotope's rate, ρσ/(2mμ_p²) · form · (E η + H h).

        Args:
            nucleus: has `element`, `charge`, `mass_number`, and `mass` in GeV.
            energies: true recoil energies in keV.
            mass: the WIMP's, in GeV.

        Returns:
            E and H, each a number or an array. Coherent scattering has E = A² and H = 0.
        """

    def forms(self, target: Target, energies: Floats, form_factor: FormFactor) -> Any:
        """A factor of both weights that no fit varies, such as F², with a row for each isotope."""
        return np.ones((len(target.nuclei), len(energies)))

    def isotopes(self, target: Target) -> Sequence[Nucleus]:
        """Those of the target's nuclei on which it can scatter, whatever a free parameter is."""
        return target.nuclei

    def bends(self, nucleus: Nucleus) -> Sequence[float]:
        """Energies at which `forms` or `weights` jump or turn sharply. Integrals are cut there."""
        return ()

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

    def omissions(self, target: Target) -> list[str]:
        """Sentences on what the rate leaves out, of which even a bare spectrum must warn."""
        return []

    def notes(self, target: Target) -> list[str]:
        """Sentences that a result for this target should carry as warnings."""
        return self.omissions(target)

    def free_parameter(self, targets: Sequence[Target]) -> FreeParameter | None:
        """What is left to a fit of these targets, if anything."""
        return None

    def at(self, value: float | None = None) -> Interaction:
        """This interaction with its free parameter set: to `value`, or else to its start."""
        return self

    @property
    def free_name(self) -> str:
        """The name of the attribute that is "free", or an empty text."""
        return next((key for key, value in vars(self).items() if is_left_free(value)), "")

    @property
    def is_free(self) -> bool:
        """Whether a parameter is left to the fit."""
        return bool(self.free_name)

    @property
    def parts(self) -> tuple[tuple[float, Interaction], ...]:
        """Its terms as (relative cross section, interaction). Only a sum has more than one."""
        return ((1.0, self),)

    @property
    def is_built_in(self) -> bool:
        """False also for a user's subclass of a built-in one, which may have changed anything."""
        return type(self).__module__.startswith("wimpmass.")

    def description(self) -> Any:
        """What a saved result says of it, as JSON."""
        return {"class": type(self).__qualname__, "parameters": jsonable(self._plain_attributes())}

    def settings(self) -> dict[str, Any]:
        """Its entries in the settings of a result."""
        return {"interaction": self.description()}

    def _plain_attributes(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if isinstance(value, str | numbers.Real) and not key.startswith("_")
        }

    def __repr__(self) -> str:
        arguments = (f"{key}={value!r}" for key, value in self._plain_attributes().items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __add__(self, other: Interaction) -> Interaction:
        if not isinstance(other, Interaction):
            return NotImplemented
        return InteractionSum(self.parts + other.parts)

    def __radd__(self, other: int) -> Interaction:
        return self if other == 0 else NotImplemented  # `sum` starts from zero

    def __mul__(self, factor: float) -> Interaction:
        number = check_number("An interaction's relative cross section", factor, above=0)
        if number == 1:
            return self
        return InteractionSum(tuple((number * share, part) for share, part in self.parts))

    __rmul__ = __mul__


def all_built_in(interaction: Interaction) -> bool:
    """If so, its weights do not depend on the WIMP's mass, and those of h are zero."""
    return all(part.is_built_in for _, part in interaction.parts)


@dataclass(frozen=True, repr=False)
class InteractionSum(Interaction):
    """What `a + 0.1 * b` gives: the rates add, without interference.

    Each part keeps its own form factor and its own speeds.
    """

    terms: tuple[tuple[float, Interaction], ...]

    def __post_init__(self) -> None:
        require_one_free([part.free_name for _, part in self.terms if part.is_free])

    @property
    def parts(self) -> tuple[tuple[float, Interaction], ...]:
        return self.terms

    def _ask_the_parts(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("Each of a sum's `parts` has its own weights, forms and speeds. Ask those.")

    weights = forms = minimum_speed = energies_at = _ask_the_parts

    def factorised(self, target: Target, form_factor: FormFactor) -> Factorised | None:
        if self.is_free:
            return None
        rates = []
        for share, part in self.terms:
            if (rate := part.factorised(target, form_factor)) is None:
                return None
            rates.append((share, rate))
        seen = [(share, rate) for share, rate in rates if rate.strength(None)]
        if not seen:
            return rates[0][1]
        if len({rate.nucleus for _, rate in seen}) > 1:
            return None
        strength = sum(share * rate.strength(None) for share, rate in seen)

        def shape(energies: Floats) -> Any:
            return sum(share * rate.at_energies(energies) for share, rate in seen) / strength

        return Factorised(seen[0][1].nucleus, lambda _: strength, point_like, shape)

    def omissions(self, target: Target) -> list[str]:
        return list(dict.fromkeys(n for _, part in self.terms for n in part.omissions(target)))

    def notes(self, target: Target) -> list[str]:
        return list(dict.fromkeys(n for _, part in self.terms for n in part.notes(target)))

    @property
    def free_name(self) -> str:
        return "".join(part.free_name for _, part in self.terms)

    def free_parameter(self, targets: Sequence[Target]) -> FreeParameter | None:
        for _, part in self.terms:
            if free := part.free_parameter(targets):
                # Beside another part, a coupling changes the shapes too.
                return free._replace(from_counts=free.from_counts and len(self.terms) == 1)
        return None

    def at(self, value: float | None = None) -> Interaction:
        if not self.is_free:
            return self
        return InteractionSum(tuple((share, part.at(value)) for share, part in self.terms))

    def description(self) -> Any:
        return [part.description() | {SHARE_KEY: share} for share, part in self.terms]

    def __repr__(self) -> str:
        return " + ".join(
            repr(part) if share == 1 else f"{share:.12g} * {part!r}" for share, part in self.terms
        )

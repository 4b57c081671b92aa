"""Interactions whose rates add, without interference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.interactions.base import Factorised, Interaction, point_like
from wimpmass.physics.interactions.built_in import require_one_free
from wimpmass.physics.interactions.free import FreeParameter
from wimpmass.physics.nuclei import Target

SHARE_KEY = "relative_cross_section"


@dataclass(frozen=True, repr=False)
class InteractionSum(Interaction):
    """What `a + 0.1 * b` gives. Each part keeps its own form factor and its own speeds."""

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


def scaled(interaction: Interaction, factor: object) -> Interaction:
    number = check_number("An interaction's relative cross section", factor, above=0)
    if number == 1:
        return interaction
    return InteractionSum(tuple((number * share, part) for share, part in interaction.parts))

"""The spins of nuclei: published values, users' own, and users' structure factors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from wimpmass._util.arguments import check_choice, check_number
from wimpmass._util.errors import InputError
from wimpmass.physics.curves import ArrayFunction, Curve, as_curve
from wimpmass.physics.interactions.base import isotope_name
from wimpmass.physics.nuclei import Nucleus, parse_target

Value = TypeVar("Value")


class Spin(NamedTuple):
    """J, and the expected spins ⟨S_p⟩ and ⟨S_n⟩ of all the protons and of all the neutrons."""

    total: float
    protons: float
    neutrons: float


NO_SPIN = Spin(0.0, 0.0, 0.0)

# Both papers' values are as T. Emken's obscura tabulates them.
PUBLISHED = {
    "H1": Spin(1 / 2, 0.5, 0.0),
    # Klos, Menéndez, Gazit and Schwenk, arXiv:1304.7684.
    "F19": Spin(1 / 2, 0.478, -0.002),
    "Na23": Spin(3 / 2, 0.224, 0.024),
    "Al27": Spin(5 / 2, 0.326, 0.038),
    "Si29": Spin(1 / 2, 0.016, 0.156),
    "Ge73": Spin(9 / 2, 0.031, 0.439),
    "I127": Spin(5 / 2, 0.342, 0.031),
    "Xe129": Spin(1 / 2, 0.010, 0.329),
    "Xe131": Spin(3 / 2, -0.009, -0.272),
    # Bednyakov and Šimkovic, arXiv:hep-ph/0406218.
    "Li7": Spin(3 / 2, 0.497, 0.004),
    "O17": Spin(5 / 2, -0.036, 0.508),
    "Cl35": Spin(3 / 2, -0.051, -0.0088),
    "Cs133": Spin(7 / 2, -0.225, 0.002),
    "W183": Spin(1 / 2, 0.0, -0.03),
}

# The three terms of a structure factor, which go with a_p², a_n² and a_p a_n.
TERMS = ("proton", "neutron", "interference")


class ByIsotope(Mapping[str, Value]):
    """A mapping that cannot change, so that the interaction which holds it can be hashed."""

    def __init__(self, entries: Mapping[str, Value]) -> None:
        self._entries = dict(sorted(entries.items()))

    def __getitem__(self, name: str) -> Value:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(tuple(self._entries))

    def __repr__(self) -> str:
        return f"<given for {', '.join(self)}>"


def published_spin(nucleus: Nucleus) -> Spin | None:
    """None if we lack its values. With even Z and N all spins pair off."""
    if nucleus.charge % 2 == 0 and nucleus.mass_number % 2 == 0:
        return NO_SPIN
    return PUBLISHED.get(isotope_name(nucleus))


def check_by_isotope(
    what: str, given: Any, check: Callable[[str, Any], Value]
) -> ByIsotope[Value] | None:
    """The checked entries under the isotopes' canonical names; None if there are none."""
    if given is None or isinstance(given, ByIsotope):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f'{what} must be given by isotope, as {{"Xe129": ...}}.')
    entries = {}
    for key, entry in given.items():
        nuclei = parse_target(key).nuclei
        if len(nuclei) > 1:
            raise InputError(f"{what} go with single isotopes such as 'Xe129', not with {key!r}.")
        if (name := isotope_name(nuclei[0])) in entries:
            raise InputError(f"{what} names {name} twice. Remove one.")
        entries[name] = check(name, entry)
    return ByIsotope(entries) if entries else None


def check_spin(isotope: str, given: Any) -> Spin:
    if isinstance(given, int | float) and given == 0:
        return NO_SPIN
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 3:
        raise InputError(
            f"The spins of {isotope} must be (J, S_p, S_n), or 0 to leave it out, "
            f"not {given!r:.60}."
        )
    spin = Spin(*(check_number(f"A spin of {isotope}", value) for value in given))
    if spin != NO_SPIN and (spin.total <= 0 or spin.total % 0.5):
        raise InputError(
            f"J of {isotope} must be a positive multiple of 1/2, not {spin.total:g}. "
            "The order is (J, S_p, S_n)."
        )
    return spin


def check_structure(isotope: str, given: Any) -> dict[str, ArrayFunction]:
    """S(Q) for each of `TERMS` that is given, as a table or a function."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"Say which structure factor of {isotope} this is: "
            f'{{"{isotope}": {{"neutron": ...}}}}, or "proton", or "interference".'
        )
    terms = {}
    for term, one in given.items():
        check_choice("structure factor", term, TERMS)
        what = f"The {term} structure factor of {isotope}"
        terms[term] = one if callable(one) else as_curve(one, what)
        if isinstance(table := terms[term], Curve) and term != "interference" and table.y.min() < 0:
            raise InputError(f"{what} cannot be negative, but reaches {table.y.min():g}.")
    return terms

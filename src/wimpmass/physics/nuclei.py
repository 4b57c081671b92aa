"""Targets by the names people type: isotopes, natural elements and compounds."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import periodictable

from wimpmass._util.errors import InputError, suggestion
from wimpmass.physics.constants import ATOMIC_MASS_UNIT

_LONGEST_NAME = 100
_SPELLINGS = {"caesium": "cs", "aluminium": "al", "sulphur": "s", "wolfram": "w"}
_ISOTOPE_FORMS = (
    re.compile(r"(?P<element>[a-z]+)[-_ \[]?(?P<number>\d+)\]?"),
    re.compile(r"\^?(?P<number>\d+)[-_ ]?(?P<element>[a-z]+)"),
)
_NATURAL_PREFIX = re.compile(r"^nat(?:ural)?[-_ ]?")

# Names of detectors that read as a chemical formula, but do not mean it.
_DOPED = re.compile(r"(?P<host>\w[\w\[\]]*?) ?(?:[(\[] ?(?P<a>[A-Za-z]{1,2}) ?[)\]]|:(?P<b>\w+))")
# High-purity or high-pressure, broad-energy, liquid and gaseous.
_PREFIXED = re.compile(r"(?:HP|BE|L|G)[- ]?(Ge|Si|Xe|Ar|Ne|He|Kr)", re.IGNORECASE)
_USUALLY_MEANT = {
    **{"PWO": "PbWO4", "CWO": "CdWO4", "YSO": "Y2SiO5", "CCD": "Si"},
    **{"PPC": "Ge", "ICPC": "Ge", "NaITl": "NaI", "CsITl": "CsI", "CsINa": "CsI"},
}
# In capitals these also spell two other elements. CO, CF and HF are left to carbon and fluorine.
_SYMBOL_IN_CAPITALS = re.compile(r"CS(?!2$)|SI|PB|BI|IN|SN|SB|NI|CU|NB|YB")
# Organic molecules do hold 12 carbon atoms, or 16 of oxygen.
_COUNTED_IN_DOZENS = {"H", "B", "C", "N", "O", "F"}


@dataclass(frozen=True)
class Nucleus:
    """One isotope, or the mean nucleus of a natural element (then `mass_number` is fractional)."""

    element: str
    charge: int
    mass_number: float
    mass: float

    def coherent_charge(self, fn_fp: Any = 1.0) -> Any:
        """Z + (A − Z) f_n/f_p, which is A for equal couplings."""
        return self.charge + (self.mass_number - self.charge) * fn_fp


@dataclass(frozen=True)
class Target:
    """A detector's material: its isotopes, and each one's share of the detector's mass."""

    name: str
    nuclei: tuple[Nucleus, ...]
    mass_fractions: tuple[float, ...]
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """How the name was understood, where that is not plain."""

    @property
    def composition(self) -> dict[str, float]:
        """Each element's share of the mass."""
        shares = dict.fromkeys(self.elements, 0.0)
        for nucleus, fraction in zip(self.nuclei, self.mass_fractions, strict=True):
            shares[nucleus.element] += fraction
        return shares

    @property
    def elements(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(nucleus.element for nucleus in self.nuclei))

    @property
    def is_compound(self) -> bool:
        return len(self.elements) > 1

    @functools.cached_property
    def nucleus(self) -> Nucleus:
        """The one nucleus that stands for this target: for an element, its mean over atoms."""
        if self.is_compound:
            raise InputError(
                f"{self.name} is a compound and has no single nucleus. Name one of its elements: "
                f"{', '.join(self.elements)}."
            )
        first = self.nuclei[0]
        if len(self.nuclei) == 1:
            return first
        atoms = [f / n.mass for n, f in zip(self.nuclei, self.mass_fractions, strict=True)]
        nucleons = sum(a * n.mass_number for a, n in zip(atoms, self.nuclei, strict=True))
        return Nucleus(first.element, first.charge, nucleons / sum(atoms), 1 / sum(atoms))

    @functools.cached_property
    def stacked_nuclei(self) -> Nucleus:
        """All isotopes as one Nucleus whose numbers are columns, to broadcast against energies."""
        rows = [(n.charge, n.mass_number, n.mass) for n in self.nuclei]
        return Nucleus(self.name, *np.array(rows).T[:, :, None])

    def __str__(self) -> str:
        return self.name


def describe_composition(shares: dict[str, float]) -> str:
    return ", ".join(f"{100 * share:.3g}% {part}" for part, share in shares.items())


def parse_target(target: str | Target) -> Target:
    """Look up a target's isotopes.

    Args:
        target: a name such as "Ge76", "76Ge", "Ge-76", "ge", "germanium", "CaWO4" or "Ge[76]O2".

    Returns:
        A target with its `nuclei`, their `mass_fractions`, and its `composition` by element.
        Unless it is a compound, `nucleus` is its mean nucleus. A nucleus has `element`, `charge`,
        `mass_number`, and `mass` in GeV.

    Example:
        >>> round(wm.parse_target("Ge76").nucleus.mass, 2)
        70.72
    """
    if isinstance(target, Target):
        return target
    if not isinstance(target, str) or not 0 < len(target.strip()) <= _LONGEST_NAME:
        raise InputError(
            f"The target must be a name such as 'Ge76', 'Xe' or 'CaWO4', not {target!r:.60}."
        )
    # NFKC turns the superscript of ⁷⁶Ge and the subscript of CaWO₄ into digits.
    return _parse_name(re.sub("[‐–−]", "-", unicodedata.normalize("NFKC", target.strip())))


def check_by_element(given: Mapping[Any, Any], target: Target, what: str) -> dict[str, Any]:
    """The same values under the elements' symbols, if each of the target's elements has one."""
    by_element = {parse_target(key).nucleus.element: one for key, one in given.items()}
    if len(given) != len(by_element) or set(by_element) != set(target.elements):
        raise InputError(
            f"{what} is given for {', '.join(map(str, given)) or 'no element'}, but {target.name} "
            f"needs one for each of {', '.join(target.elements)}."
        )
    return by_element


@functools.cache
def _elements_by_name() -> dict[str, Any]:
    elements = [element for element in periodictable.elements if element.number > 0]
    table = {key.lower(): element for element in elements for key in (element.symbol, element.name)}
    return table | {spelling: table[symbol] for spelling, symbol in _SPELLINGS.items()}


@functools.lru_cache(maxsize=256)
def _parse_name(name: str) -> Target:
    material, notes = _without_jargon(name)
    if notes:
        return replace(_parse_name(material), notes=notes)
    # "SI" and "SI28" are meant as silicon, so a formula is the second reading.
    single = _single_atom(name)
    if single is not None:
        isotope = f"{single.isotope}" if hasattr(single, "isotope") else ""
        return _target(_element_of(single).symbol + isotope, {single: 1})
    if len(atoms := _formula_atoms(name)) > 1:
        _check_formula(name)
        return _target(name, atoms)
    for form in _ISOTOPE_FORMS:
        match = form.fullmatch(name.lower())
        if match and (element := _elements_by_name().get(match["element"])):
            raise InputError(
                f"Unknown target {name!r}: {element.name} has isotopes from "
                f"{element.isotopes[0]} to {element.isotopes[-1]}, not {match['number']}."
            )
    spelled = [key if len(key) > 2 else key.title() for key in _elements_by_name()]
    nearest = suggestion(name, [*spelled, "Si28", "Ar40", "Ge76", "Xe131", "CaWO4", "NaI", "C3F8"])
    hint = nearest if nearest.startswith("Did") else "Write it like 'Ge76', 'xenon' or 'CaWO4'."
    raise InputError(f"Unknown target {name!r}. {hint}")


def _single_atom(name: str) -> Any:
    """The element or isotope that `name` spells in any case, or None."""
    lower = name.lower()
    elements = _elements_by_name()
    for spelling in (lower, _NATURAL_PREFIX.sub("", lower)):
        if spelling in elements:
            return elements[spelling]
    for form in _ISOTOPE_FORMS:
        match = form.fullmatch(lower)
        element = elements.get(match["element"]) if match else None
        if match and element and int(match["number"]) in element.isotopes:
            return element[int(match["number"])]
    return None


def _formula_atoms(name: str) -> dict[Any, float]:
    # The formula parser is slow to build, so it only sees names with two element symbols.
    if not re.fullmatch(r"[A-Za-z\d\[\]().]+", name) or len(re.findall("[A-Z]", name)) < 2:
        return {}
    try:
        return dict(periodictable.formula(name).atoms)
    except Exception:  # the parser raises its own errors as well as ValueError and KeyError
        return {}


def _element_of(atom: Any) -> Any:
    return getattr(atom, "element", atom)


def _target(name: str, atoms: dict[Any, float]) -> Target:
    weights: dict[Nucleus, float] = {}
    for atom, count in atoms.items():
        element = _element_of(atom)
        natural = {isotope: isotope.abundance for isotope in element if isotope.abundance > 0}
        isotopes = natural if atom is element else {atom: 1.0}
        if not isotopes or count <= 0:
            raise InputError(
                f"The target {name!r} holds no natural {element.name}. "
                f"Name an isotope, such as '{element.symbol}{round(element.mass)}'."
            )
        for isotope, abundance in isotopes.items():
            mass = isotope.mass * ATOMIC_MASS_UNIT
            nucleus = Nucleus(element.symbol, element.number, isotope.isotope, mass)
            weight = count * mass * abundance / sum(isotopes.values())
            weights[nucleus] = weights.get(nucleus, 0.0) + weight
    total = sum(weights.values())
    return Target(name, tuple(weights), tuple(weight / total for weight in weights.values()))


def _without_jargon(name: str) -> tuple[str, tuple[str, ...]]:
    """The material in a name such as NaI(Tl) or HPGe, and a note on what was left out."""
    doped = _DOPED.fullmatch(name)
    if doped and _element_with_symbol(dopant := (doped["a"] or doped["b"]).title()):
        return doped["host"], (
            f"{name} is taken as {doped['host']}: the dopant, {dopant}, is left out. "
            "To count it, give its share in the formula, as in NaITl0.001.",
        )
    if prefixed := _PREFIXED.fullmatch(name):
        element = prefixed[1].title()
        return element, (f"{name} is taken as natural {element}.",)
    return name, ()


def _check_formula(name: str) -> None:
    """Refuse a formula that is more likely another material's name."""
    meant = _USUALLY_MEANT.get(name, name)
    if meant == name and name.isupper():
        meant = _SYMBOL_IN_CAPITALS.sub(lambda symbol: symbol[0].title(), name)
    literal = re.sub(r"([A-Z][a-z]?)(?![a-z\d\[])", r"\g<1>1", name)
    if meant == name:
        meant = re.sub(r"([A-Z][a-z]?)(\d+)(?![\d.])", _as_isotope, name)
        literal = re.sub(r"\[(\d+)\]", r"\1.0", meant)
    if meant != name:
        raise InputError(
            f"The target {name!r} would be read as a chemical formula. Did you mean {meant!r}? "
            f"If you do mean the formula, write {literal!r}."
        )


def _as_isotope(atoms: re.Match[str]) -> str:
    """Ge[76] for Ge76, where the count of atoms is the mass number of a natural isotope."""
    element, number = _element_with_symbol(atoms[1]), int(atoms[2])
    if element and atoms[1] not in _COUNTED_IN_DOZENS and number in element.isotopes:
        return f"{atoms[1]}[{number}]" if element[number].abundance else atoms[0]
    return atoms[0]


def _element_with_symbol(symbol: str) -> periodictable.core.Element | None:
    return next((element for element in periodictable.elements if element.symbol == symbol), None)

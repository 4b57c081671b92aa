"""Names of detectors that read as a chemical formula, but do not mean it."""

from __future__ import annotations

import re

import periodictable

from wimpmass._util.errors import InputError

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


def without_jargon(name: str) -> tuple[str, tuple[str, ...]]:
    """The material in a name such as NaI(Tl) or HPGe, and a note on what was left out."""
    doped = _DOPED.fullmatch(name)
    if doped and _element(dopant := (doped["a"] or doped["b"]).title()):
        return doped["host"], (
            f"{name} is taken as {doped['host']}: the dopant, {dopant}, is left out. "
            "To count it, give its share in the formula, as in NaITl0.001.",
        )
    if prefixed := _PREFIXED.fullmatch(name):
        element = prefixed[1].title()
        return element, (f"{name} is taken as natural {element}.",)
    return name, ()


def check_formula(name: str) -> None:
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
    element, number = _element(atoms[1]), int(atoms[2])
    if element and atoms[1] not in _COUNTED_IN_DOZENS and number in element.isotopes:
        return f"{atoms[1]}[{number}]" if element[number].abundance else atoms[0]
    return atoms[0]


def _element(symbol: str) -> periodictable.core.Element | None:
    return next((element for element in periodictable.elements if element.symbol == symbol), None)

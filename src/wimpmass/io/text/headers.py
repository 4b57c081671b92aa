"""What the words of a header say: which column is which, and in what unit."""

from __future__ import annotations

import re

ENERGY_UNITS = {"meV": -6, "eV": -3, "keV": 0, "MeV": 3, "GeV": 6}
"""The power of ten that turns each unit into keV."""

_LATEX = re.compile(r"\\(?:mathrm|text|rm|,|;)|[${}\\]")
_WORD = re.compile(r"[kKmMG]?eV|[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])")
_UNIT = re.compile(
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=K|M)|(?<=nergy))(?P<unit>[kKmMgG]?[eE][ _-]?[vV])"
    r"(?P<scale>[-_ ]?\(?(?:ee|nr|r|EE|NR)\)?)?(?![A-Za-z])"
)
# What comes before a unit that is not the column's: "30 eV", "counts/keV", "events per keV".
_QUANTITY_OR_RATE = re.compile(r"(?:(?<![\w.])[\d.]+(?:e[-+]?\d+)?[ _]?|/[ (]*|\bper[ _])$")
_SLASH_AFTER_ENERGY = re.compile(r"(?:nerg\w+|(?<![\w/])[EQ]_?[A-Za-z]{0,3}) */ *$")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|%|km/s")
_BRACKET_AFTER_ENERGY = re.compile(r"(?i:energy|\bE)[ _]*[(\[]([^()\[\]]{1,5})[)\]]")

_ENERGY_WORDS = {"energy", "energies", "energie", "énergie", "energia", "energía", "erecoil"}
_ENERGY_SYMBOLS = {"e", "er", "enr", "eee", "erec", "ereco", "edep", "etrue", "q", "recoil"}
_SUBSCRIPTS = {"e", "r", "nr", "ee", "rec", "reco", "recoil", "dep", "true", "meas", "obs", "in"}
_SPREAD_WORDS = {
    *("err", "error", "errors", "sigma", "σ", "unc", "uncertainty", "std", "stat", "sys", "delta"),
    *("resolution", "res", "width", "fwhm", "threshold"),
}
_EDGE_WORDS = {"low", "lo", "lower", "min", "high", "hi", "upper", "max", "edge", "edges"}
_RATE_WORDS = {"count", "counts", "cts", "rate", "dru", "entries", "events", "nevents", "content"}
_INDEX_WORDS = {"index", "idx", "id", "i", "n", "no", "number", "num", "row", "event", "entry"}
_SIGNAL_WORDS = {"pe", "phe", "phd", "npe", "photoelectron", "photoelectrons", "adc", "adu"}


def words(label: str) -> list[str]:
    """The words of a label in lower case, whether joined by blanks, underscores or capitals."""
    return [word.lower() for word in _WORD.findall(_LATEX.sub("", label))]


def short_forms(name: str) -> set[str]:
    """What people call a column: its name in lower case, also without its unit or its tree."""
    folded = name.casefold()
    without_unit = re.split(r"\s*[(\[]", folded)[0]
    return {folded, without_unit, without_unit.rpartition("/")[2]}


def unit_named(text: str) -> str | None:
    """The energy unit that is the whole of `text`, in any case but for meV."""
    match = _UNIT.fullmatch(text.strip())
    return _standard_spelling(match["unit"]) if match else None


def stated_units(label: str) -> set[str]:
    """The energy units that a label gives for its values."""
    return {_standard_spelling(match["unit"]) for match in _unit_matches(label)}


def speaks_of_unit(remark: str) -> bool:
    """Whether a title or comment gives the values' unit, and not a threshold's or an error's."""
    return not names_spread(remark) and (
        bool(stated_units(remark)) or is_electron_equivalent(remark) or is_detector_signal(remark)
    )


def unknown_unit(label: str) -> str | None:
    """What stands in brackets where the energy's unit belongs, if it is none that we know."""
    bracket = _BRACKET_AFTER_ENERGY.search(label)
    return bracket[1] if bracket and not stated_units(label) else None


def is_unit_cell(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    return bool(unit_named(cell) or _UNIT_CELL.fullmatch(cell.strip()))


def is_electron_equivalent(label: str) -> bool:
    scales = [(match["scale"] or "").lower() for match in _unit_matches(label)]
    found = set(words(label))
    return (
        any("ee" in scale for scale in scales)
        or bool({"ee", "eee"} & found)
        or {"electron", "equivalent"} <= found
    )


def is_detector_signal(label: str) -> bool:
    """Whether the label speaks of photoelectrons or of raw channels."""
    return not stated_units(label) and (
        bool(_SIGNAL_WORDS.intersection(words(label)))
        or bool(re.fullmatch(r"c?s[12]c?", label, re.IGNORECASE))
    )


def names_energy(label: str) -> bool:
    """Whether a column's name says that it holds energies, by a word or by a unit."""
    if names_spread(label) or names_edge(label) or names_rate(label):
        return False
    return has_energy_word(label) or bool(stated_units(label))


def has_energy_word(label: str) -> bool:
    found = words(label)
    if _ENERGY_WORDS.intersection(found):
        return True
    # A symbol counts only with a known subscript or a unit after it: "E_nr", not "recoil angle".
    after_symbol = words(_UNIT.sub("", re.split(r"[(\[]", _LATEX.sub("", label))[0]))[1:]
    return bool(found) and found[0] in _ENERGY_SYMBOLS and _SUBSCRIPTS.issuperset(after_symbol)


def names_spread(label: str) -> bool:
    return bool(_SPREAD_WORDS.intersection(words(label))) or bool(re.match(r"[dΔ]_?E\b", label))


def names_edge(label: str) -> bool:
    return bool(_EDGE_WORDS.intersection(words(label)))


def names_rate(label: str) -> bool:
    """Whether a column's name says that it holds the contents of bins."""
    if re.match(r"d[NR] ?/? ?d[EQ]", label):
        return True
    found = set(words(label))
    return bool(_RATE_WORDS & found) and not (_ENERGY_WORDS & found or is_detector_signal(label))


def names_index(label: str) -> bool:
    found = words(label)
    return bool(found) and _INDEX_WORDS.issuperset(found)


def _unit_matches(label: str) -> list[re.Match[str]]:
    text = _LATEX.sub("", label)
    matches = []
    for match in _UNIT.finditer(text):
        before, after = text[: match.start()], text[match.end() :]
        if re.match(r"\^?\(?[-−]1|⁻¹", after):
            continue
        if _QUANTITY_OR_RATE.search(before) and not _SLASH_AFTER_ENERGY.search(before):
            continue
        # "ev" alone is short for event as often as for electronvolt.
        abbreviates_event = (
            match["unit"][0] in "eE"
            and match["unit"] != "eV"
            and not (before.endswith(("(", "[")) or has_energy_word(before))
        )
        if not abbreviates_event:
            matches.append(match)
    return matches


def _standard_spelling(unit: str) -> str:
    unit = re.sub("[ _-]", "", unit)
    if unit in ENERGY_UNITS:
        return unit
    return {"ev": "eV", "kev": "keV", "mev": "MeV", "gev": "GeV"}[unit.lower()]

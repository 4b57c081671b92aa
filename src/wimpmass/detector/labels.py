"""What the label of a column or of a histogram's axis says about energies and their unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from wimpmass._util.arrays import Floats

Numbers = TypeVar("Numbers", float, Floats)

# The ends of the notes that a detector's own settings can answer.
NEEDS_QUENCHING = "Without the detector's quenching, the mass will be wrong."
NEEDS_RESPONSE = "Convert it to keV or give the detector's response, or the mass will be wrong."
TAKEN_AS_KEV = "so the values were taken as keV."

ENERGY_UNITS = {"meV": -6, "eV": -3, "keV": 0, "MeV": 3, "GeV": 6}
"""The power of ten that turns each unit into keV."""

ENERGY_WORDS = {"energy", "energies", "energie", "énergie", "energia", "energía", "erecoil"}
ENERGY_SYMBOLS = {"e", "er", "enr", "eee", "erec", "ereco", "edep", "etrue", "q", "recoil"}
SUBSCRIPTS = {"e", "r", "nr", "ee", "rec", "reco", "recoil", "dep", "true", "meas", "obs", "in"}
SIGNAL_WORDS = {"pe", "phe", "phd", "npe", "photoelectron", "photoelectrons", "adc", "adu"}

LATEX = re.compile(r"\\(?:mathrm|text|rm|,|;)|[${}\\]")
_WORD = re.compile(r"[kKmMG]?eV|[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])")
UNIT = re.compile(
    r"(?:(?<![A-Za-zµμ])|(?<=[a-z])(?=K|M)|(?<=nergy))(?P<unit>[kKmMgG]?[eE][ _-]?[vV])"
    r"(?P<scale>[-_ ]?\(?(?:ee|nr|r|EE|NR)\)?)?(?![A-Za-z])"
)
# What comes before a unit that is not the column's: "30 eV", "counts/keV", "events per keV".
_QUANTITY_OR_RATE = re.compile(r"(?:(?<![\w.])[\d.]+(?:e[-+]?\d+)?[ _]?|/[ (]*|\bper[ _])$")
_SLASH_AFTER_ENERGY = re.compile(r"(?:nerg\w+|(?<![\w/])[EQ]_?[A-Za-z]{0,3}) */ *$")
_FACTOR = re.compile(r"(?:[(\[]|/|\bof) ?[×x]? ?(?:10+(?:(?:\^|\*\*)\S+)?|1e-?\d+|0\.0*1) ?\w?eV")
_PER_ENERGY = re.compile(
    r"(?:/|\bper)[ _(]*(?:(?P<amount>\d*\.?\d+) ?)?(?P<unit>[kmg]?ev)"
    r"|(?P<inverse>[kmg]?ev)\w*(?:(?:\^|\*\*)?\(?[-−]1|⁻¹)",
    re.IGNORECASE,
)
_BRACKET_AFTER_ENERGY = re.compile(r"(?i:energy|\bE)[ _]*[(\[]([^()\[\]]{1,5})[)\]]")
_SPELLED_UNIT = re.compile(r"(?i)(milli|kilo|mega|giga|)[ _-]?electron[ _-]?volts?")
_PREFIXES = {"milli": "m", "kilo": "k", "mega": "M", "giga": "G", "": ""}
_JOINED_EDGE = re.compile(r"([eqvx])(min|max|low?|hi|high|up)")


def words(label: str) -> list[str]:
    """The words of a label in lower case, whether joined by blanks, underscores or capitals."""
    found = [word.lower() for word in _WORD.findall(LATEX.sub("", label))]
    joined = map(_JOINED_EDGE.fullmatch, found)
    return [p for word, m in zip(found, joined, strict=True) for p in (m.groups() if m else [word])]


def without_unit(label: str) -> str:
    return UNIT.sub("", re.split(r"[(\[]", LATEX.sub("", label))[0])


def bare_words(label: str) -> list[str]:
    return words(without_unit(label))


def unit_named(text: str) -> str | None:
    """The energy unit that is the whole of `text`, in any case but for meV."""
    match = UNIT.fullmatch(text.strip())
    return _standard_spelling(match["unit"]) if match else None


def stated_units(label: str) -> set[str]:
    """The energy units that a label gives for its values."""
    return {_standard_spelling(match["unit"]) for match in _unit_matches(label)}


def is_rescaled(label: str) -> bool:
    """Whether a column is a logarithm, or has a factor in its unit: "E [10^3 eV]"."""
    return is_logarithm(label) or bool(_FACTOR.search(label))


def is_logarithm(label: str) -> bool:
    return not {"log", "ln", "lg"}.isdisjoint(words(label))


def per_energy(label: str) -> float | None:
    """The keV that a density refers to: 2 for "events / 2 keV"."""
    match = _PER_ENERGY.search(LATEX.sub("", label))
    if not match:
        return None
    unit = _standard_spelling(match["unit"] or match["inverse"])
    return float(float(match["amount"] or 1) * 10.0 ** ENERGY_UNITS[unit])


def unknown_unit(label: str) -> str | None:
    """What stands in brackets where the energy's unit belongs, if it is none that we know."""
    bracket = _BRACKET_AFTER_ENERGY.search(label)
    return bracket[1] if bracket and not stated_units(label) else None


def is_electron_equivalent(label: str) -> bool:
    scales = [(match["scale"] or "").lower() for match in _unit_matches(label)]
    found = set(words(label))
    return (
        any("ee" in scale for scale in scales)
        or bool({"ee", "eee"} & found)
        or {"electron", "equivalent"} <= found
    )


def is_nuclear_recoil(label: str) -> bool:
    scales = [(match["scale"] or "").lower() for match in _unit_matches(label)]
    says_so = any("r" in scale for scale in scales) or {"recoil", "nr"} & set(words(label))
    return bool(says_so) and not is_electron_equivalent(label)


def is_detector_signal(label: str) -> bool:
    """Whether the label speaks of photoelectrons or of raw channels."""
    return not stated_units(label) and (
        bool(SIGNAL_WORDS.intersection(words(label)))
        or bool(re.fullmatch(r"c?s[12]c?", label, re.IGNORECASE))
    )


def has_energy_word(label: str) -> bool:
    found = words(label)
    if ENERGY_WORDS.intersection(found):
        return True
    # A symbol counts only with a known subscript or a unit after it: "E_nr", not "recoil angle".
    after_symbol = bare_words(label)[1:]
    return bool(found) and found[0] in ENERGY_SYMBOLS and SUBSCRIPTS.issuperset(after_symbol)


def axis_title(metadata: Mapping[str, Any]) -> str:
    """The title of a Scikit-HEP axis, from its label or name and its unit."""
    texts = {key: text for key, text in metadata.items() if isinstance(text, str)}
    title = texts.get("label") or texts.get("name") or texts.get("metadata", "")
    unit = texts.get("unit") or texts.get("units")
    return f"{title} [{unit}]".strip() if unit else title


def note_on_scale(name: str, remarks: Sequence[str] = (), *, has_unit: bool = False) -> str:
    """What to say if a column's name, or a remark on it, is not of recoil energies; else ""."""
    said = [name, *remarks]
    if any(map(is_electron_equivalent, said)):
        return (
            "the energies are electron-equivalent (keVee), not nuclear-recoil energies. "
            + NEEDS_QUENCHING
        )
    if not stated_units(name) and (signal := next(filter(is_detector_signal, said), None)):
        return (
            f"{signal.strip()!r} is a detector signal such as photoelectrons, not "
            f"nuclear-recoil energy. {NEEDS_RESPONSE}"
        )
    unknown = None if has_unit else unknown_unit("; ".join(said))
    return f"the unit {unknown!r} is not known, {TAKEN_AS_KEV}" if unknown else ""


def answered_notes(*, has_quenching: bool, has_response: bool) -> tuple[str, ...]:
    """The ends of the notes that do not apply to a detector with these settings."""
    if has_response:
        return NEEDS_QUENCHING, NEEDS_RESPONSE, TAKEN_AS_KEV
    return (NEEDS_QUENCHING,) if has_quenching else ()


def to_kev(values: Numbers, unit: str) -> Numbers:
    """Energies in keV. An array is changed in place."""
    power = ENERGY_UNITS[unit]
    # Dividing by 1000 rounds once; multiplying by 0.001 would round twice.
    if power < 0:
        values /= 10**-power
    elif power > 0:
        values *= 10**power
    return values


def _unit_matches(label: str) -> list[re.Match[str]]:
    text = _SPELLED_UNIT.sub(lambda unit: f" {_PREFIXES[unit[1].lower()]}eV", LATEX.sub("", label))
    matches = []
    for match in UNIT.finditer(text):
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

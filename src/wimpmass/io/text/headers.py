"""What the words of a header say: which column is which, and in what unit."""

from __future__ import annotations

import re

from wimpmass.io.text import vocabulary

ENERGY_UNITS = {"meV": -6, "eV": -3, "keV": 0, "MeV": 3, "GeV": 6}
"""The power of ten that turns each unit into keV."""

_LATEX = re.compile(r"\\(?:mathrm|text|rm|,|;)|[${}\\]")
_WORD = re.compile(r"[kKmMG]?eV|[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])")
_UNIT = re.compile(
    r"(?:(?<![A-Za-zµμ])|(?<=[a-z])(?=K|M)|(?<=nergy))(?P<unit>[kKmMgG]?[eE][ _-]?[vV])"
    r"(?P<scale>[-_ ]?\(?(?:ee|nr|r|EE|NR)\)?)?(?![A-Za-z])"
)
# What comes before a unit that is not the column's: "30 eV", "counts/keV", "events per keV".
_QUANTITY_OR_RATE = re.compile(r"(?:(?<![\w.])[\d.]+(?:e[-+]?\d+)?[ _]?|/[ (]*|\bper[ _])$")
_SLASH_AFTER_ENERGY = re.compile(r"(?:nerg\w+|(?<![\w/])[EQ]_?[A-Za-z]{0,3}) */ *$")
_SPEED_UNIT = re.compile(
    r"(?<![a-z/])(?:([kc]?m)(?:[/_]| ?/ ?|_per_)s(?![a-z]|\)\^?-1)|v ?/ ?c\b|[(\[]c[)\]])"
)
_FACTOR = re.compile(r"(?:[(\[]|/|\bof) ?[×x]? ?(?:10+(?:(?:\^|\*\*)\S+)?|1e-?\d+|0\.0*1) ?\w?eV")
_PER_ENERGY = re.compile(
    r"(?:/|\bper)[ _(]*(?:(?P<amount>\d*\.?\d+) ?)?(?P<unit>[kmg]?ev)"
    r"|(?P<inverse>[kmg]?ev)\w*(?:(?:\^|\*\*)?\(?[-−]1|⁻¹)",
    re.IGNORECASE,
)
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|%|km/s")
_BRACKET_AFTER_ENERGY = re.compile(r"(?i:energy|\bE)[ _]*[(\[]([^()\[\]]{1,5})[)\]]")
_JOINED_EDGE = re.compile(r"([eqvx])(min|max|low?|hi|high|up)")


def words(label: str) -> list[str]:
    """The words of a label in lower case, whether joined by blanks, underscores or capitals."""
    found = [word.lower() for word in _WORD.findall(_LATEX.sub("", label))]
    joined = map(_JOINED_EDGE.fullmatch, found)
    return [p for word, m in zip(found, joined, strict=True) for p in (m.groups() if m else [word])]


def name_parts(label: str) -> set[str]:
    """The words and the numbers of a name, without its unit."""
    return {*_bare_words(label), *re.findall(r"\d+", _without_unit(label))}


def _without_unit(label: str) -> str:
    return _UNIT.sub("", re.split(r"[(\[]", _LATEX.sub("", label))[0])


def _bare_words(label: str) -> list[str]:
    return words(_without_unit(label))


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


def stated_speed_units(label: str) -> set[str]:
    matches = _SPEED_UNIT.finditer(_LATEX.sub("", label).lower())
    return {f"{match[1]}/s" if match[1] else "c" for match in matches}


def is_rescaled(label: str) -> bool:
    """Whether a column is a logarithm, or has a factor in its unit: "E [10^3 eV]"."""
    return is_logarithm(label) or bool(_FACTOR.search(label))


def is_logarithm(label: str) -> bool:
    return not {"log", "ln", "lg"}.isdisjoint(words(label))


def per_energy(label: str) -> float | None:
    """The keV that a density refers to: 2 for "events / 2 keV"."""
    match = _PER_ENERGY.search(_LATEX.sub("", label))
    if not match:
        return None
    unit = _standard_spelling(match["unit"] or match["inverse"])
    return float(float(match["amount"] or 1) * 10.0 ** ENERGY_UNITS[unit])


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


def is_nuclear_recoil(label: str) -> bool:
    scales = [(match["scale"] or "").lower() for match in _unit_matches(label)]
    says_so = any("r" in scale for scale in scales) or {"recoil", "nr"} & set(words(label))
    return bool(says_so) and not is_electron_equivalent(label)


def is_detector_signal(label: str) -> bool:
    """Whether the label speaks of photoelectrons or of raw channels."""
    return not stated_units(label) and (
        bool(vocabulary.SIGNAL_WORDS.intersection(words(label)))
        or bool(re.fullmatch(r"c?s[12]c?", label, re.IGNORECASE))
    )


def names_energy(label: str) -> bool:
    """Whether a column's name says that it holds energies, by a word or by a unit."""
    if names_spread(label) or names_edge(label) or names_rate(label):
        return False
    return has_energy_word(label) or (bool(stated_units(label)) and not names_other_subject(label))


def names_other_subject(label: str) -> bool:
    """Whether a label is of something that only shares the unit of recoil energies or speeds."""
    return not {"mass", "masses", "escape", "dispersion"}.isdisjoint(words(label))


def has_energy_word(label: str) -> bool:
    found = words(label)
    if vocabulary.ENERGY_WORDS.intersection(found):
        return True
    # A symbol counts only with a known subscript or a unit after it: "E_nr", not "recoil angle".
    after_symbol = _bare_words(label)[1:]
    return (
        bool(found)
        and found[0] in vocabulary.ENERGY_SYMBOLS
        and vocabulary.SUBSCRIPTS.issuperset(after_symbol)
    )


def is_energy_label(label: str) -> bool:
    """Whether a text is plain words for the energy, and perhaps a unit: "Recoil energies in eV"."""
    subject = _UNIT.sub("", _LATEX.sub("", label))
    is_plain = vocabulary.ENERGY_NAME_WORDS.issuperset(words(subject)) and not re.search(
        r"\d", subject
    )
    return is_plain and has_energy_word(label)


def is_known_name(label: str) -> bool:
    """Whether every word is one that the columns of such tables are commonly called by."""
    found = _bare_words(label)
    return (
        bool(found)
        and vocabulary.KNOWN_WORDS.issuperset(found)
        and not re.search(r"[:=]|\s\d", label)
    )


def is_title_word(label: str) -> bool:
    """Whether a word would stand in a title as readily as above a column."""
    subjects = (
        vocabulary.ENERGY_WORDS
        | vocabulary.EFFICIENCY_WORDS
        | vocabulary.BACKGROUND_WORDS
        | vocabulary.RESOLUTION_WORDS
        | vocabulary.SPEED_WORDS
    )
    return not subjects.isdisjoint(_bare_words(label)) and "_" not in label


def names_speed(label: str) -> bool:
    found = set(_bare_words(label))
    is_edge = names_edge(label) and not names_least_speed(label)
    return (
        bool(vocabulary.SPEED_WORDS & found)
        and not is_edge
        and vocabulary.HALO_WORDS.isdisjoint(found)
    )


def names_least_speed(label: str) -> bool:
    return _bare_words(label) == ["v", "min"]


def names_eta(label: str) -> bool:
    return not {"eta", "η"}.isdisjoint(words(label))


def names_abscissa(label: str) -> bool:
    """Whether a name is that of energies or speeds, or of the edges or centres of their bins."""
    is_x = _bare_words(label) == ["x"]
    return names_energy(label) or names_speed(label) or bool(edge_side(label)) or is_x


def edge_side(label: str) -> str | None:
    """Which edge of bins a column holds, "low" or "high". A limit of the values is neither."""
    rest = set(_bare_words(label)) - set(vocabulary.SIDES)
    allowed = vocabulary.ENERGY_NAME_WORDS | vocabulary.SPEED_WORDS
    sides = {vocabulary.SIDES[word] for word in words(label) if word in vocabulary.SIDES}
    is_edge = rest <= allowed | {"x", "bin", "edge", "bound", "limit"} and len(sides) == 1
    return sides.pop() if is_edge else None


def names_array_of_edges(label: str) -> bool:
    return not {"edges", "bins", "boundaries"}.isdisjoint(words(label))


def names_centre(label: str) -> bool:
    return not vocabulary.CENTRE_WORDS.isdisjoint(words(label))


def names_density(label: str) -> bool:
    """Whether values are per unit of energy or of speed."""
    return (
        per_energy(label) is not None
        or not {"dru", "density", "pdf", "differential", "f", "fv"}.isdisjoint(words(label))
        or bool(re.search(r"d[NR] ?/? ?d[EQ]|/.*eV|s/km", _LATEX.sub("", label)))
    )


def is_per_exposure(label: str) -> bool:
    return not {"kg", "day", "days", "year", "yr", "tonne", "ton", "dru", "rate", "hz"}.isdisjoint(
        words(label)
    )


def names_fraction(label: str) -> bool:
    return not vocabulary.EFFICIENCY_WORDS.isdisjoint(words(label)) or "%" in label


def names_counts(label: str) -> bool:
    """Whether values are the total of each bin."""
    found = words(label)
    is_count = not vocabulary.COUNT_WORDS.isdisjoint(found) or "bin" in found[1:] or found == ["n"]
    return is_count and not names_density(label)


def names_observed(label: str) -> bool:
    found = words(label)
    is_data = not {"observed", "obs", "data"}.isdisjoint(found)
    return is_data and not (names_energy(label) or names_spread(label) or edge_side(label))


def names_spread(label: str) -> bool:
    return bool(vocabulary.SPREAD_WORDS.intersection(words(label))) or bool(
        re.match(r"[dΔ]_?E\b", label)
    )


def names_edge(label: str) -> bool:
    return bool(vocabulary.EDGE_WORDS.intersection(words(label)))


def names_rate(label: str) -> bool:
    """Whether a column's name says that it holds the contents of bins."""
    if re.match(r"d[NR] ?/? ?d[EQ]", label):
        return True
    found = set(words(label))
    return bool(vocabulary.RATE_WORDS & found) and not (
        vocabulary.ENERGY_WORDS & found or is_detector_signal(label)
    )


def names_index(label: str) -> bool:
    found = words(label)
    return bool(found) and vocabulary.INDEX_WORDS.issuperset(found)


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

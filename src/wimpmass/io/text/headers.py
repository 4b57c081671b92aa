"""What the words of a header or a remark say about a table's columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from wimpmass.detector import labels
from wimpmass.detector.labels import bare_words, words

SPREAD_WORDS = {
    *("err", "error", "errors", "sigma", "σ", "unc", "uncertainty", "std", "stat", "sys", "delta"),
    *("resolution", "res", "width", "fwhm", "threshold"),
}
SIDES = {
    **dict.fromkeys(("low", "lo", "lower", "min", "left", "from", "start"), "low"),
    **dict.fromkeys(("high", "hi", "upper", "up", "max", "right", "to", "end", "stop"), "high"),
}
EDGE_WORDS = {"low", "lo", "lower", "min", "high", "hi", "upper", "max", "edge", "edges"}
CENTRE_WORDS = {"centre", "center", "centres", "centers", "mid", "midpoint"}
COUNT_WORDS = {"count", "counts", "cts", "entries", "events", "nevents", "content", "observed"}
OBSERVED_WORDS = {*COUNT_WORDS, "obs", "data"}
RATE_WORDS = {*COUNT_WORDS - {"observed"}, "rate", "dru"}
SPEED_WORDS = {"v", "speed", "speeds", "velocity"}
EFFICIENCY_WORDS = {
    *("efficiency", "efficiencies", "eff", "acceptance", "acc", "effizienz", "efficacité"),
}
BACKGROUND_WORDS = {"background", "bkg", "rate", "counts", "events", "dru", "density"}
QUENCHING_WORDS = frozenset({"quenching", "qf", "yield"})
RESOLUTION_WORDS = {"resolution", "sigma", "σ"}
HALO_WORDS = {"density", "f", "fv", "pdf", "probability", "eta", "η"}
ENERGY_ADJECTIVES = {
    *("recoil", "nuclear", "measured", "deposited", "true", "reconstructed", "simulated"),
    *("observed", "detected", "calibrated", "event", "events", "nr"),
}
INDEX_WORDS = {"index", "idx", "id", "i", "n", "no", "number", "num", "row", "event", "entry"}
CUMULATIVE_WORDS = {"cdf", "cumulative", "quantile", "quantiles", "percentile", "percentiles"}
EXPECTATION_WORDS = {"expected", "exp", "expectation", "predicted", "prediction", "model", "fit"}
EXPECTATION_WORDS |= {"background", "bkg", "signal", "mc", "simulated"}
INDEX_WORDS |= {"unnamed", "point", "bin"}
ENERGY_NAME_WORDS = (
    labels.ENERGY_WORDS | labels.ENERGY_SYMBOLS | labels.SUBSCRIPTS | ENERGY_ADJECTIVES
)
KNOWN_WORDS = {
    *(ENERGY_NAME_WORDS | SPREAD_WORDS),
    *(EDGE_WORDS | CENTRE_WORDS | COUNT_WORDS | INDEX_WORDS | labels.SIGNAL_WORDS | SPEED_WORDS),
    *(EFFICIENCY_WORDS | BACKGROUND_WORDS | HALO_WORDS),
    *("time", "t", "x", "y", "z", "s", "d", "weight", "flag", "run", "value", "expected"),
}


_SPEED_UNIT = re.compile(
    r"(?<![a-z/])(?:([kc]?m)(?:[/_]| ?/ ?|_per_)s(?![a-z]|\)\^?-1)|v ?/ ?c\b|[(\[]c[)\]])"
)
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|%|km/s")

_PER_TIME_OR_MASS = re.compile(
    r"(?:/|(?<![a-z])per)[ _(]*(?:s|sec|second|min|minute|h|hr|hour|d|week|month|y|a|g|t)(?![\w/])"
    r"|(?<![a-z])(?:s|h|d|y|g|t)\^?\(?[-−]1",
    re.IGNORECASE,
)
_SCALE = (
    r"scal(?:e|ing)(?:[ _]?factor)?|add_offset|multiplier|conversion|unitsi|[bt](?:scale|zero)"
    r"|_?fill[ _]?value|missing[ _]value|no_?data|valid_(?:min|max|range)"
)
# Said of a whole file, these are as likely to be settings of the electronics.
_SCALE_OF_A_COLUMN = r"offset|gain|slope|intercept|factor|weights?|prescale"
_CLAUSE_END = re.compile(r"[,;]\s|\.\s")
_GIVES_A_VALUE = re.compile(r"(?:eV\w*|m/s)\s*[)\]]?\s*[:=,]?\s*[-+~≈]?\.?\d", re.IGNORECASE)


def name_parts(label: str) -> set[str]:
    """The words and the numbers of a name, without its unit."""
    return {*bare_words(label), *re.findall(r"\d+", labels.without_unit(label))}


def short_forms(name: str) -> set[str]:
    """What people call a column: its name in lower case, also without its unit or its tree."""
    folded = name.casefold()
    without_unit = re.split(r"\s*[(\[]", folded)[0]
    return {folded, without_unit, without_unit.rpartition("/")[2]}


def stated_speed_units(label: str) -> set[str]:
    matches = _SPEED_UNIT.finditer(labels.LATEX.sub("", label).lower())
    return {f"{match[1]}/s" if match[1] else "c" for match in matches}


def is_bare_unit(cell: str) -> bool:
    """Whether a cell is a unit of energy or of speed."""
    return bool(labels.unit_named(cell)) or cell in ("km/s", "m/s", "cm/s")


def names_unit(label: str) -> bool:
    return words(label)[-1:] in (["unit"], ["units"])


def owners_of_unit(subject: str, names: Mapping[int, str]) -> list[int]:
    """The columns that the unit of a subject holds for: a column, a group, "energy" or ""."""
    folded = subject.casefold()
    if named := [c for c, name in names.items() if subject and folded == name.casefold()]:
        return named
    folder = f"{subject}/"
    if not any(name.startswith(folder) for name in names.values()):
        quantity = subject.rpartition("/")[2]
        if quantity and not is_energy_label(quantity):
            return []
        folder = subject.removesuffix(quantity)
    inside = {c: name.removeprefix(folder) for c, name in names.items() if name.startswith(folder)}
    return [
        c
        for c, name in inside.items()
        if len(inside) == 1
        or any(map(names_abscissa, (name, names[c])))
        or names_array_of_edges(names[c])
        or names_centre(name)
    ]


def names_scale(label: str, *, is_on_column: bool = False) -> bool:
    """Whether this names a factor, an offset or a mark for missing values."""
    keys = f"{_SCALE}|{_SCALE_OF_A_COLUMN}" if is_on_column else _SCALE
    return bool(re.fullmatch(rf"(?i)(?:.*/)?(?:\w+_(?=scale_f|add_|fill_))?(?:{keys})", label))


def changes_numbers(remark: str, *, is_on_column: bool = False) -> bool:
    """Whether a remark is such as "scale_factor: 0.01", with a value that makes a difference."""
    key, value, *_ = [*map(str.strip, re.split("[:=]", remark, maxsplit=1)), ""]
    neutral = r"0(?:\.0*)?" if re.search("(?i)offset|zero|intercept", key) else r"1(?:\.0*)?"
    is_number = re.match(r"[-+]?\.?\d", value) and not re.fullmatch(neutral, value)
    return bool(is_number) and names_scale(key, is_on_column=is_on_column)


def is_unit_cell(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    return bool(labels.unit_named(cell) or _UNIT_CELL.fullmatch(cell.strip()))


def names_energy(label: str) -> bool:
    """Whether a column's name says that it holds energies, by a word or by a unit."""
    if names_spread(label) or names_edge(label) or names_rate(label):
        return False
    return labels.has_energy_word(label) or (
        bool(labels.stated_units(label)) and not names_other_subject(label)
    )


def names_other_subject(label: str) -> bool:
    """Whether a label is of something that only shares the unit of recoil energies or speeds."""
    return not {"mass", "masses", "escape", "dispersion"}.isdisjoint(words(label))


def is_energy_label(label: str) -> bool:
    """Whether a text is plain words for the energy, and perhaps a unit: "Recoil energies in eV"."""
    subject = labels.UNIT.sub("", labels.LATEX.sub("", label))
    is_plain = ENERGY_NAME_WORDS.issuperset(words(subject)) and not re.search(r"\d", subject)
    return is_plain and labels.has_energy_word(label)


def is_known_name(label: str) -> bool:
    """Whether every word is one that the columns of such tables are commonly called by."""
    found = bare_words(label)
    return bool(found) and KNOWN_WORDS.issuperset(found) and not re.search(r"[:=]|\s\d", label)


def is_title_word(label: str) -> bool:
    """Whether a word would stand in a title as readily as above a column."""
    subjects = (
        labels.ENERGY_WORDS | EFFICIENCY_WORDS | BACKGROUND_WORDS | RESOLUTION_WORDS | SPEED_WORDS
    )
    return not subjects.isdisjoint(bare_words(label)) and "_" not in label


def names_speed(label: str) -> bool:
    found = set(bare_words(label))
    is_edge = names_edge(label) and not names_least_speed(label)
    return bool(SPEED_WORDS & found) and not is_edge and HALO_WORDS.isdisjoint(found)


def names_least_speed(label: str) -> bool:
    return bare_words(label) == ["v", "min"]


def names_eta(label: str) -> bool:
    return not {"eta", "η"}.isdisjoint(words(label))


def names_abscissa(label: str) -> bool:
    """Whether a name is that of energies or speeds, or of the edges or centres of their bins."""
    is_x = bare_words(label) == ["x"]
    return names_energy(label) or names_speed(label) or bool(edge_side(label)) or is_x


def edge_side(label: str) -> str | None:
    """Which edge of bins a column holds, "low" or "high". A limit of the values is neither."""
    rest = set(bare_words(label)) - set(SIDES)
    allowed = ENERGY_NAME_WORDS | SPEED_WORDS
    sides = {SIDES[word] for word in words(label) if word in SIDES}
    is_edge = rest <= allowed | {"x", "bin", "edge", "bound", "limit"} and len(sides) == 1
    return sides.pop() if is_edge else None


def names_array_of_edges(label: str) -> bool:
    return not {"edges", "bins", "boundaries"}.isdisjoint(words(label))


def names_centre(label: str) -> bool:
    return not CENTRE_WORDS.isdisjoint(words(label))


def names_density(label: str) -> bool:
    """Whether values are per unit of energy or of speed."""
    return (
        labels.per_energy(label) is not None
        or not {"dru", "density", "pdf", "differential", "f", "fv"}.isdisjoint(words(label))
        or bool(re.search(r"d[NR] ?/? ?d[EQ]|/.*eV|s/km", labels.LATEX.sub("", label)))
    )


def is_per_exposure(label: str) -> bool:
    units = {"kg", "day", "days", "year", "yr", "tonne", "ton", "dru", "rate", "hz", "bq"}
    units |= {"cpd", "cph", "cpm", "cps", "cpy"}
    # In a path such as "run/t", the slash divides nothing.
    has_slash = " " in label or "[" in label or not RATE_WORDS.isdisjoint(words(label)[:1])
    is_divided = has_slash and _PER_TIME_OR_MASS.search(labels.LATEX.sub("", label))
    return bool(is_divided) or not units.isdisjoint(words(label))


def is_cumulative(label: str) -> bool:
    return not CUMULATIVE_WORDS.isdisjoint(words(label))


def names_numbering(label: str) -> bool:
    """Whether a name is such as "s2_bin_number", and gives no unit."""
    found = words(label)
    is_numbered = not {"index", "idx", "id", "number", "num", "no", "channel"}.isdisjoint(found)
    return is_numbered and not labels.stated_units(label)


def names_fraction(label: str) -> bool:
    return not EFFICIENCY_WORDS.isdisjoint(words(label)) or "%" in label


def names_counts(label: str) -> bool:
    """Whether values are the total of each bin."""
    found = words(label)
    is_count = not COUNT_WORDS.isdisjoint(found) or "bin" in found[1:] or found == ["n"]
    return is_count and not names_density(label)


def is_processed(label: str) -> bool:
    """Whether counts are named as normalised, weighted, corrected or given with a factor."""
    marks = {"normalised", "normalized", "norm", "fraction", "probability", "arb", "arbitrary"}
    marks |= {"weighted", "sumw", "scaled", "net", "subtracted", "corrected"}
    return not marks.isdisjoint(words(label)) or bool(re.search(r"(?i)a\.u|[(\[][x×] ?10", label))


def flags_processing(remark: str) -> bool:
    """Whether a remark is such as "weighted: True" or "density = 1"."""
    flag = re.fullmatch(r"(?i)\s*([\w/]+)\s*[:=]\s*(?:true|yes|1(?:\.0)?)\s*", remark)
    return flag is not None and (is_processed(flag[1]) or "density" in words(flag[1]))


def names_weight(label: str) -> bool:
    return not {"weight", "weights"}.isdisjoint(words(label))


def names_observed(label: str) -> bool:
    found = words(label)
    is_data = not {"observed", "obs", "data"}.isdisjoint(found)
    return is_data and not (names_energy(label) or names_spread(label) or edge_side(label))


def names_expectation(label: str) -> bool:
    return not EXPECTATION_WORDS.isdisjoint(words(label))


def names_other_quantity(label: str) -> bool:
    """Whether a name is known, and is not one that the values of a curve or of bins go by."""
    is_other = not {"exposure", "time", "livetime", "run", "flag"}.isdisjoint(words(label))
    return is_other or names_abscissa(label) or names_centre(label)


def names_spread(label: str) -> bool:
    return bool(SPREAD_WORDS.intersection(words(label))) or bool(re.match(r"[dΔ]_?E\b", label))


def names_variance(label: str) -> bool:
    return bool(re.search(r"(?i)variance|sum_?w_?2", label))


def names_edge(label: str) -> bool:
    return bool(EDGE_WORDS.intersection(words(label)))


def names_rate(label: str) -> bool:
    """Whether a column's name says that it holds the contents of bins."""
    if re.match(r"d[NR] ?/? ?d[EQ]", label):
        return True
    found = set(words(label))
    return bool(RATE_WORDS & found) and not (
        labels.ENERGY_WORDS & found or labels.is_detector_signal(label)
    )


def names_index(label: str) -> bool:
    found = words(label)
    return bool(found) and INDEX_WORDS.issuperset(found)


def may_describe_values(remark: str) -> bool:
    """False for "WIMP mass [GeV]: 50" and "resolution in eV", which speak of something else."""
    subject = re.split("[:=]", remark)[0]
    if is_energy_label(subject) and "energies" in words(subject):
        return True
    if _GIVES_A_VALUE.search(remark):
        return False
    is_other = names_spread(remark) or names_other_subject(remark)
    return not is_other or labels.has_energy_word(remark)


def claimed_units(remark: str, units_in: Callable[[str], set[str]]) -> set[str]:
    """The units that a remark may be giving for the table's energies or speeds."""
    clauses = filter(may_describe_values, _CLAUSE_END.split(remark))
    return {unit for clause in clauses for unit in units_in(clause)}

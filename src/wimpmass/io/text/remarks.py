"""Which titles and comments may be speaking of the table's own numbers."""

from __future__ import annotations

import re
from collections.abc import Callable

from wimpmass.io.text import headers

_CLAUSE_END = re.compile(r"[,;]\s|\.\s")
_GIVES_A_VALUE = re.compile(r"(?:eV\w*|m/s)\s*[)\]]?\s*[:=,]?\s*[-+~≈]?\.?\d", re.IGNORECASE)


def may_describe_values(remark: str) -> bool:
    """False for "WIMP mass [GeV]: 50" and "resolution in eV", which speak of something else."""
    subject = re.split("[:=]", remark)[0]
    if headers.is_energy_label(subject) and "energies" in headers.words(subject):
        return True
    if _GIVES_A_VALUE.search(remark):
        return False
    is_other = headers.names_spread(remark) or headers.names_other_subject(remark)
    return not is_other or headers.has_energy_word(remark)


def claimed_units(remark: str, units_in: Callable[[str], set[str]]) -> set[str]:
    """The units that a remark may be giving for the table's energies or speeds."""
    clauses = filter(may_describe_values, _CLAUSE_END.split(remark))
    return {unit for clause in clauses for unit in units_in(clause)}

"""Numbers as people and programs spell them."""

from __future__ import annotations

import re

_NUMBER = re.compile(
    r"""(?P<mantissa>[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))
    (?:`[`\d.]*)?                                        # Mathematica's precision mark
    (?:(?:[eEdDqQ]|\*\^|\ ?[*×x]\ ?10\^)(?P<exponent>[-+]?\d+)
     | (?<=\d{5})(?P<bare_exponent>[-+]\d{3}))?          # Fortran drops the E before 3 digits
    (?P<percent>\ ?%)?""",
    re.ASCII | re.VERBOSE,
)
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[,.'’ \xa0\u202f])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+)?",
    re.ASCII,
)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return _value(cell) is not None


def is_ambiguous(cell: str) -> bool:
    """Whether the cell's one mark could be a decimal mark or a thousands separator."""
    return bool(_THOUSANDS_OR_DECIMAL.fullmatch(cell))


def parse_number(cell: str, decimal_mark: str) -> float:
    """The cell's value. A `ValueError` gives the cause and the remedy."""
    if not cell:
        raise ValueError("the value is missing. Fill it in or remove the row")
    if decimal_mark not in cell and is_ambiguous(cell):
        raise ValueError(
            f"{cell!r} is ambiguous: its mark may be decimal or may separate thousands. "
            f"Write the numbers with a decimal point and no thousands separator: {cell[:-4]}"
            f"{cell[-3:]} or {cell[:-4]}.{cell[-3:]}0"
        )
    if cell.startswith("="):
        raise ValueError(
            f"{shorten(cell)!r} is a formula without its result. "
            "Open the file in a spreadsheet program, and save it from there"
        )
    value = _value(cell)
    if value is None:
        raise ValueError(
            f"{shorten(cell)!r} is not a number. Correct it, or start the line with # to skip it"
        )
    return value


def shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def _value(cell: str) -> float | None:
    cell = cell.replace("−", "-")
    if number := _NUMBER.fullmatch(cell):
        exponent = number["exponent"] or number["bare_exponent"] or "0"
        mantissa = number["mantissa"].replace(",", ".")
        if number["percent"] and exponent == "0":  # dividing by 100 would round a second time
            return float(f"{mantissa}e-2")
        return float(f"{mantissa}e{exponent}") / (100 if number["percent"] else 1)
    if grouped := _GROUPED.fullmatch(cell):
        whole = grouped["whole"].replace(grouped["mark"], "")
        return float(whole + (grouped["fraction"] or "").replace(",", "."))
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None

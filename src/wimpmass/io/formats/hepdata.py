"""HEPData's YAML tables. Its CSV downloads are ordinary text tables."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import ArrayTable, Column, check_row_count, locate_entry
from wimpmass.io.source import Source
from wimpmass.io.text.line import parse_number

MAX_YAML_BYTES = 2**23
_VARIABLES_KEY = re.compile(r'^[\s{]{0,8}"?(?:in)?dependent_variables"?\s*:', re.MULTILINE)


def is_hepdata(head: str) -> bool:
    return bool(_VARIABLES_KEY.search(head))


def read_hepdata(source: Source, max_rows: int) -> ArrayTable:
    """The independent variables, then the dependent ones. A bin stands for its centre."""
    source.check_size(MAX_YAML_BYTES, "a HEPData table")
    yaml = import_extra("yaml", "hepdata", f"Reading the HEPData table {source.path}")
    try:
        # The base loader builds strings, lists and dictionaries, and nothing else.
        documents = list(yaml.load_all(source.read_text(), Loader=yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{source.path} is not valid YAML: {cause}") from None
    tables = [d for d in documents if isinstance(d, dict) and "dependent_variables" in d]
    if len(tables) != 1:
        raise InputError(f"{source.path} holds {len(tables)} HEPData tables. Give a file with one.")
    try:
        variables = tables[0]["independent_variables"] + tables[0]["dependent_variables"]
        check_row_count(source, sum(len(variable["values"]) for variable in variables), max_rows)
        names = tuple(map(_name, variables))
        arrays = [_values(source, variable["values"]) for variable in variables]
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{source.path} is not a HEPData table: it needs independent_variables and "
            "dependent_variables, each with a header and with values."
        ) from None
    return ArrayTable(source=source, names=names, filled=tuple(range(len(names))), arrays=arrays)


def _name(variable: dict[str, Any]) -> str:
    header = variable["header"]
    return header["name"] + (" [" + header["units"] + "]" if header.get("units") else "")


def _values(source: Source, entries: list[dict[str, str]]) -> Column:
    values = np.empty(len(entries))
    for row, entry in enumerate(entries):
        cells = [entry["value"]] if "value" in entry else [entry["low"], entry["high"]]
        try:
            values[row] = sum(parse_number(cell.strip(), ".") for cell in cells) / len(cells)
        except ValueError as error:
            raise InputError(f"{locate_entry(source, row)}: {error}.") from None
    return values

"""HEPData's tables: YAML and JSON as they are submitted, and its CSV and JSON downloads.

A table has independent variables, at points or in bins, and dependent ones with qualifiers. A
missing value is "-" or empty, and an underflow or overflow bin has an infinite edge.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from wimpmass._util.errors import InputError, import_extra
from wimpmass._util.numerals import is_number
from wimpmass.io.file_table import (
    HEAD_ROWS,
    ArrayTable,
    Column,
    Stored,
    check_row_count,
)
from wimpmass.io.formats.named_arrays import numbers_in, with_unit
from wimpmass.io.source import Source
from wimpmass.io.text import headers, patterns
from wimpmass.io.text.line import is_blank, split_cells

MAX_HEPDATA_BYTES = 2**23
_VARIABLES_KEY = re.compile(r'^[\s{]{0,8}"?(?:in)?dependent_variables"?\s*:', re.MULTILINE)
_CSV_START = re.compile(r'(?:\n*+"?#: .*\n)++\n*+[^#\d\n].*,')
_METADATA = re.compile(r"(?:table_doi|name|description|data_file|data_license|keyword [^:]*):")
_YAML_DOT = re.compile(r"\.(?=inf|nan)", re.IGNORECASE)
_RANGE = re.compile(r"(?P<low>[\d.]+) ?(?:[-–]|TO) ?(?P<high>[\d.]+)|(?P<open>[<>])=? ?(?P<end>.+)")


@dataclass
class _Variable:
    """A column's cells, still as text. Only an independent variable may have edges."""

    name: str
    cells: list[str]
    low: list[str] = field(default_factory=list)
    high: list[str] = field(default_factory=list)
    qualifiers: list[tuple[str, str]] = field(default_factory=list)


_Axis = tuple[_Variable, int | None, tuple[int, ...]]
"""An independent variable, the column of its points, and the columns of its edges."""


def is_yaml(head: str) -> bool:
    return bool(_VARIABLES_KEY.search(head))


def is_csv(head: str) -> bool:
    return bool(_CSV_START.match(head))


def is_table(content: Any) -> bool:
    return isinstance(content, dict) and (
        "dependent_variables" in content or {"headers", "values", "x_count"} <= set(content)
    )


def read_yaml(source: Source, max_rows: int) -> ArrayTable:
    source.check_size(MAX_HEPDATA_BYTES, "a HEPData table")
    yaml = import_extra("yaml", "hepdata", f"Reading the HEPData table {source.path}")
    try:
        # The base loader builds strings, lists and dictionaries, and nothing else.
        documents = list(yaml.load_all(source.read_text(), Loader=yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{source.path} is not valid YAML: {cause}") from None
    tables = list(filter(is_table, documents))
    if len(tables) != 1:
        raise InputError(f"{source.path} holds {len(tables)} HEPData tables. Give a file with one.")
    return table_from(source, tables[0], max_rows)


def table_from(source: Source, content: dict[str, Any], max_rows: int) -> ArrayTable:
    """The independent variables, then the dependent ones, then the edges of any bins."""
    try:
        if "dependent_variables" not in content:
            content = _as_submitted(content)
        groups = [content["independent_variables"], content["dependent_variables"]]
        # YAML's aliases can repeat one list many times.
        check_row_count(source, sum(len(v["values"]) for g in groups for v in g), max_rows)
        independent, dependent = ([_variable(one) for one in group] for group in groups)
    except (KeyError, TypeError, AttributeError, IndexError):
        raise InputError(
            f"{source.path} is not a HEPData table: it needs independent_variables and "
            "dependent_variables, each with a header and with values."
        ) from None
    builder = _Builder(source)
    for variable in independent:
        builder.add_points(variable)
    columns = [builder.add_values(variable) for variable in dependent]
    builder.declare(
        columns, [(one, c, builder.add_edges(one)) for c, one in enumerate(independent)]
    )
    return builder.table(max_rows)


def _variable(given: dict[str, Any]) -> _Variable:
    def cells(key: str) -> list[str]:
        found = [entry.get(key) for entry in given["values"]]
        if any(isinstance(cell, list | dict) for cell in found):
            raise TypeError
        return ["" if cell is None else str(cell).strip() for cell in found]

    # Adding "" raises a TypeError for whatever is not text.
    name = with_unit("" + given["header"]["name"], given["header"].get("units"))
    qualifiers = [
        (one["name"] + "", _plain(one["value"]) + (f" {one['units']}" if one.get("units") else ""))
        for one in given.get("qualifiers") or ()
    ]
    return _Variable(name, cells("value"), cells("low"), cells("high"), qualifiers)


def _plain(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else value + ""


def _as_submitted(download: dict[str, Any]) -> dict[str, Any]:
    """The JSON download lists rows, and merges equal neighbours among headers and qualifiers."""

    def spread(entries: list[dict[str, Any]], key: str) -> list[str]:
        return [one[key] for one in entries for _ in range(min(int(one.get("colspan", 1)), 1000))]

    names, rows, count = (
        spread(download["headers"], "name"),
        download["values"],
        int(download["x_count"]),
    )
    dependent: list[dict[str, Any]] = [
        {
            "header": {"name": name},
            "values": [next((y for y in row["y"] if y["group"] == group), {}) for row in rows],
            "qualifiers": [],
        }
        for group, name in enumerate(names[count:])
    ]
    for name, entries in download.get("qualifiers", {}).items():
        for entry in entries:
            for variable in dependent[int(entry["group"]) :][: int(entry.get("colspan", 1))]:
                variable["qualifiers"].append({"name": name, "value": entry["value"]})
    independent = [
        {"header": {"name": name}, "values": [row["x"][index] for row in rows]}
        for index, name in enumerate(names[:count])
    ]
    return {"independent_variables": independent, "dependent_variables": dependent}


def read_csv(source: Source, max_rows: int) -> ArrayTable:
    """The download has a block for each dependent variable. Their columns are set side by side."""
    source.check_size(MAX_HEPDATA_BYTES, "a HEPData table")
    builder = _Builder(source)
    for qualifiers, names, rows in _csv_blocks(source):
        check_row_count(source, len(rows), max_rows)
        cells = [list(column) for column in zip(*rows, strict=True)] or [[] for _ in names]
        is_error = [name.endswith((" +", " -")) for name in names]
        is_edge = [name.endswith((" LOW", " HIGH")) for name in names]
        plain = [c for c in range(len(names)) if not is_error[c] and not is_edge[c]]
        # Where a file packs several dependent variables into one block, they follow the bins.
        last_edge = max((c for c, edge in enumerate(is_edge) if edge), default=len(names))
        dependent = [c for c in plain if c > last_edge] or plain[1:]
        start, columns = len(builder.names), []
        axes: list[_Axis] = []
        for c, name in enumerate(names):
            own = [(row[0], row[c]) for row in qualifiers if c < len(row) and row[c] and c]
            if c in dependent:
                # Some qualifier lines are padded with too few commas.
                own = own or [(r[0], r[-1]) for r in qualifiers if len(dependent) == 1 < len(r)]
                columns.append(builder.add_values(_Variable(name, cells[c], qualifiers=own)))
            else:
                builder.add(name, cells[c], is_filled=c in plain and start == 0)
        for c, name in enumerate(names):
            base = name.removesuffix(" LOW")
            if name.endswith(" LOW") and f"{base} HIGH" in names:
                high = names.index(f"{base} HIGH")
                point = start + names.index(base) if base in names else None
                variable = _Variable(base, [], cells[c], cells[high])
                axes.append((variable, point, (start + c, start + high)))
            elif c in plain and c not in dependent and f"{name} LOW" not in names:
                variable = _Variable(name, cells[c])
                axes.append((variable, start + c, builder.add_edges(variable)))
        builder.declare(columns, axes)
    return builder.table(max_rows)


def _csv_blocks(source: Source) -> list[tuple[list[list[str]], list[str], list[list[str]]]]:
    """Each block's qualifier lines, names and rows."""
    blocks: list[tuple[list[list[str]], list[str], list[list[str]]]] = []
    qualifiers: list[list[str]] = []
    after_break = True
    for number, line in enumerate(source.read_text().split("\n"), 1):
        cells = split_cells(line, ",")
        if is_blank(line) or cells[0].startswith("#"):
            key = cells[0].removeprefix("#:").strip()
            if cells[0].startswith("#:") and not _METADATA.match(key):
                qualifiers.append([key, *cells[1:]])
            after_break = True
        elif after_break and not any(map(is_number, cells)) and any(map(str.isalpha, cells[0])):
            blocks.append((qualifiers, cells, []))
            qualifiers, after_break = [], False
        elif not blocks or len(cells) != len(blocks[-1][1]):
            raise InputError(
                f"{source.path}, line {number}: the row does not match a HEPData header above it. "
                "Download the table again."
            )
        else:
            blocks[-1][2].append(cells)
            after_break = False
    return blocks


class _Builder:
    """Gathers variables as columns, and which axis each dependent one belongs to."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.names: list[str] = []
        self._arrays: list[Stored] = []
        self._filled: list[int] = []
        self._aliases: dict[int, tuple[str, ...]] = {}
        self._axes: dict[int, tuple[int, ...]] = {}

    def add(self, name: str, cells: list[str], *, is_filled: bool = False) -> int:
        column = len(self.names)
        self.names.append(name)
        self._arrays.append(self._stored(name, cells))
        self._filled += [column] * is_filled
        return column

    def add_points(self, variable: _Variable) -> None:
        """A bin without a central value stands for its midpoint."""
        middles = (self._head(variable.low, every=True) + self._head(variable.high, every=True)) / 2
        pairs = zip(variable.cells, middles.tolist(), strict=True)
        self.add(variable.name, [cell or repr(middle) for cell, middle in pairs], is_filled=True)

    def add_values(self, variable: _Variable) -> int:
        column = self.add(variable.name, variable.cells, is_filled=True)
        self._aliases[column] = tuple(
            alias for name, value in variable.qualifiers for alias in (f"{name}={value}", value)
        )
        return column

    def add_edges(self, variable: _Variable) -> tuple[int, ...]:
        """The columns of the variable's edges, if each row has them or is a range such as ">50"."""
        low, high = (
            list(edges) or [""] * len(variable.cells) for edges in (variable.low, variable.high)
        )
        for row, cell in enumerate(variable.cells):
            if not low[row] and (match := _RANGE.fullmatch(cell)):
                ends = {">": (match["end"], "inf"), "<": ("-inf", match["end"])}
                low[row], high[row] = ends.get(match["open"], (match["low"], match["high"]))
        if not (low and all(low) and all(high)):
            return ()
        variable.low, variable.high = low, high
        return self.add(f"{variable.name} LOW", low), self.add(f"{variable.name} HIGH", high)

    def declare(self, columns: list[int], axes: list[_Axis]) -> None:
        """Tie the dependent `columns` to the one of the `axes` that they run along."""
        named = [axis for axis in axes if headers.names_abscissa(axis[0].name)]
        # An event list has its energies as the dependent variable, against an index.
        lists_events = any(headers.names_energy(self.names[column]) for column in columns)
        if len(usable := named or ([] if lists_events else axes)) != 1:
            return
        variable, points, edges = usable[0]
        are_bins = edges and patterns.are_bins(self._head(variable.low), self._head(variable.high))
        axis = edges if are_bins or points is None else (points,)
        self._axes |= dict.fromkeys(columns, axis)

    def _head(self, cells: list[str], *, every: bool = False) -> Column:
        return self._stored("", cells).load(slice(len(cells) if every else HEAD_ROWS))

    def _stored(self, name: str, cells: list[str]) -> Stored:
        # YAML spells infinity ".inf".
        spelled = ["nan" if cell in ("", "-") else _YAML_DOT.sub("", cell) for cell in cells]
        return numbers_in(self._source, name, spelled)

    def table(self, max_rows: int) -> ArrayTable:
        return ArrayTable(
            source=self._source,
            max_rows=max_rows,
            names=tuple(self.names),
            filled=tuple(self._filled),
            aliases=self._aliases,
            axes=self._axes,
            may_be_missing=set(range(len(self.names))),
            omits_empty_bins=True,
            arrays=self._arrays,
        )

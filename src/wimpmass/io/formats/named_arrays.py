"""From the arrays of a NumPy, HDF5, Parquet, ROOT or JSON file to one table.

A format hands over its `Contents` as it finds them, and only `table_of` decides what they mean.
What could change a column's numbers is applied, or else becomes a doubt that stops the reading.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wimpmass._util.errors import InputError
from wimpmass._util.numerals import parse_number
from wimpmass.detector import labels
from wimpmass.detector.data import is_weighted
from wimpmass.io.file_table import (
    MAX_COLUMNS,
    ArrayTable,
    Stored,
    held,
    holds_numbers,
    locate_entry,
    refused,
)
from wimpmass.io.source import Source
from wimpmass.io.text import headers, patterns

_MOST_EDGES = 1_000_001
_LONGEST_ROW = 1000  # a longer one is a column that was stored across
_LONGEST_REMARK = 10_000
# The names are those of netCDF's conventions, which xarray and others follow.
_FILL_KEYS = ("_fillvalue", "fillvalue", "fill_value", "missing_value")
_NUMBER_KEYS = ("scale_factor", "add_offset", "valid_min", "valid_max", "valid_range", *_FILL_KEYS)
_KEY = re.compile(rf"(?P<of>.*?)[ _/]??(?P<what>units?|{'|'.join(_NUMBER_KEYS)})", re.IGNORECASE)
# How astropy lists a table's columns, in HDF5 and in Parquet.
_ASTROPY_UNIT = re.compile(r"name: '?([^,'\n]+)'?[,\n]\s*unit: '?([^,'}\n]+)")


@dataclass
class Contents:
    """What a file holds.

    Columns are numbered in the order of `arrays`, so a format lists an index after the values.
    """

    arrays: list[Stored] = field(default_factory=list)
    entries: dict[str, Any] = field(default_factory=dict)
    """Texts and numbers of the file or of its groups, by their path."""
    links: dict[str, str] = field(default_factory=dict)
    """From the other names of an array or a group to its path."""
    keeps_order: bool = True


def table_of(source: Source, contents: Contents, max_rows: int, *, is_matrix: bool) -> ArrayTable:
    """The table of a file's contents. A matrix keeps its rows, whatever its shape."""
    columns, filled = _columns(source, contents.arrays, is_matrix)
    entries = contents.entries | _entries_among(source, columns, filled)
    filled = [c for c in filled if columns[c].name not in entries] or filled
    said, remarks, remarks_on = _assign_entries(columns, filled, entries)
    doubts = _pickled_units(columns, filled)
    masks = {one.name.removesuffix(".mask"): one for one in columns if one.name.endswith(".mask")}
    filled = [c for c in filled if not columns[c].name.endswith(".mask")] or filled
    names, aliases, may_be_missing = [], {}, set()
    for c, column in enumerate(columns):
        name, aliases[c] = _linked_name(column.name, contents.links)
        names.append(with_unit(name, said[c].pop("unit", "")))
        numbers = {key: said[c].pop(key) for key in _NUMBER_KEYS if _numbers(said[c].get(key))}
        if numbers or column.name in masks:
            columns[c] = _decoded(column, numbers, masks.get(column.name))
        if numbers.keys() - {"scale_factor", "add_offset"} or column.name in masks:
            may_be_missing.add(c)
        for key, value in said[c].items():
            if headers.changes_numbers(f"{key}: {_spelled(value)}", is_on_column=True):
                doubts[c] = (
                    f"{column.name!r} has {key} = {_spelled(value):.60}, which is not applied"
                )
            remarks_on.setdefault(c, []).append(_remark(key, value))
    axes: dict[int, tuple[int, ...]] = {}
    for values, axis in _axes(columns, names, filled):
        axes |= dict.fromkeys(values, tuple(range(len(columns), len(columns) + len(axis))))
        for part, origin in axis:
            if origin in doubts:
                doubts[len(columns)] = doubts[origin]
            remarks_on[len(columns)] = remarks_on.get(values[0] if origin < 0 else origin, [])
            filled = [c for c in filled if c != origin]
            columns.append(part)
            names.append(part.name)
    return ArrayTable(
        source=source,
        max_rows=max_rows,
        names=tuple(names),
        filled=tuple(sorted(filled, key=lambda c: columns[c].place)),
        aliases=aliases,
        axes=axes,
        indices={c for c in filled if columns[c].place < 0},
        weighted={c for c in filled if columns[c].is_weighted},
        may_be_missing=may_be_missing,
        keeps_order=contents.keeps_order,
        remarks=tuple(remarks),
        remarks_on={c: tuple(texts) for c, texts in remarks_on.items()},
        doubts=doubts,
        arrays=columns,
    )


def _columns(
    source: Source, arrays: list[Stored], is_matrix: bool
) -> tuple[list[Stored], list[int]]:
    """The arrays as lists, and those of them that may be taken without being asked for."""
    tables = [one for one in arrays if len(one.shape) == 2]
    if is_matrix and tables and len(lists := [one for one in arrays if one.shape]) > 1:
        raise InputError(
            f"{source.path} holds several arrays: {', '.join(repr(a.name) for a in lists[:9])}. "
            "Save the matrix alone, and give its edges as true_edges and measured_edges."
        )
    # A template keeps the edges of each of its dimensions beside it.
    edges = {one: one.shape[0] - 1 for one in arrays if _may_be_edges(one)}
    across = {one: not is_matrix and _is_stored_across(one.shape) for one in tables}
    width = sum(one.shape[0 if across[one] else 1] for one in tables if min(one.shape) > 1)
    columns: list[Stored] = []
    filled: list[int] = []
    left_over = []
    for one in arrays:
        dimensions = 2 if is_matrix and one in across else sum(size != 1 for size in one.shape)
        has_edges = len(edges) >= dimensions > 1 and set(one.shape) <= set(edges.values())
        if dimensions <= 1:
            parts = [_as_list(one)]
        elif len(one.shape) > 2 or has_edges:
            cause = f"has {len(one.shape)} dimensions, of shape {one.shape}, so it is not a table."
            remedy = "Sum it over all but the energy's, and save the result with its edges."
            left_over.append(refused(one.name, f"{cause} {remedy}"))
            continue
        elif width > MAX_COLUMNS and (is_matrix or min(one.shape) > 20):
            cause = (
                f"of shape {one.shape} takes the file past the limit of {MAX_COLUMNS:,} columns."
            )
            left_over.append(refused(one.name, f"{cause} Save only what the analysis needs."))
            continue
        else:
            parts = columns_of(one, is_across=across[one])
        filled += range(len(columns), len(columns) + len(parts)) if one.shape else []
        columns += parts
    readable = [c for c in filled if not columns[c].refusal]
    unreadable = [*left_over, *(one for one in columns if one.refusal)]
    if unreadable and all(_may_be_edges(columns[c]) for c in readable):
        raise InputError(
            f"{source.path}: {unreadable[0].name or 'the array'} {unreadable[0].refusal}"
        )
    # An array that cannot be read still keeps another from being taken for the energies.
    filled += [c for c, one in enumerate(left_over, len(columns)) if headers.names_energy(one.name)]
    return columns + left_over, filled or list(range(len(columns)))


def _may_be_edges(array: Stored) -> bool:
    return len(array.shape) == 1 and not array.axis and headers.names_array_of_edges(array.name)


def _is_stored_across(shape: tuple[int, ...]) -> bool:
    """Whether the columns are long rows, as `np.save(name, [x, y])` stores them."""
    return shape[0] < shape[1] and (shape[1] > _LONGEST_ROW or shape[0] == 2)


def _as_list(array: Stored) -> Stored:
    if len(array.shape) == 1:
        return array
    load = lambda rows: np.reshape(array.load((rows,) * len(array.shape)), -1)  # noqa: E731
    return replace(array, shape=(math.prod(array.shape),), load=load)


def columns_of(array: Stored, *, is_across: bool = False) -> list[Stored]:
    """The columns of a two-dimensional array, which is loaded once for all of them."""

    @functools.cache
    def loaded(rows: int | None) -> NDArray[Any]:
        return array.load((slice(None), slice(rows))).T if is_across else array.load(slice(rows))

    def column(index: int) -> Stored:
        return replace(
            array,
            name=column_label(array.name, index),
            shape=(length,),
            load=lambda rows: loaded(rows.stop)[:, index],
        )

    length, width = array.shape[::-1] if is_across else array.shape
    return list(map(column, range(width)))


def column_label(name: str, index: int) -> str:
    return name and f"{name}[{index}]"


def _entries_among(source: Source, columns: list[Stored], filled: list[int]) -> dict[str, Any]:
    """The single values, and the columns that repeat a unit in each row."""
    entries: dict[str, Any] = {}
    lists = set(filled)
    for c, column in enumerate(columns):
        if column.refusal:
            continue
        if c not in lists:
            if column.is_text or _KEY.fullmatch(column.name) or headers.names_scale(column.name):
                entries[column.name] = column.load(slice(None))
        elif column.is_text:
            first = as_text(column.load(slice(1)))
            if headers.names_unit(column.name) or headers.is_bare_unit(first):
                units = set(map(as_text, set(column.load(slice(None)).tolist())))
                if len(units) == 1:
                    entries[column.name] = first
                elif any(map(headers.is_bare_unit, units)):  # else they may be a detector's units
                    raise InputError(
                        f"{source.path}: the rows differ in {column.name}. Use one unit."
                    )
    return entries


def _assign_entries(
    columns: list[Stored], filled: list[int], entries: Mapping[str, Any]
) -> tuple[list[dict[str, Any]], list[str], dict[int, list[str]]]:
    """What is said of each column, and the other entries as remarks on all columns or on some.

    An attribute overrides "ge/unit", and that overrides "energy_unit" and "unit".
    """
    said: list[dict[str, Any]] = [{} for _ in columns]
    remarks: list[str] = []
    remarks_on: dict[int, list[str]] = {}
    names = {c: columns[c].name for c in filled}
    for key in sorted(entries, key=lambda key: (key.count("/"), len(key))):
        folder, slash, last = key.rpartition("/")
        inside = [c for c in filled if names[c].startswith(folder + slash)]
        match, owners = _KEY.fullmatch(key), []
        if match and (what := _standard_key(match["what"])) == "unit":
            owners = headers.owners_of_unit(match["of"], names)
            # A unit in the name outranks that of an outer group, but not one right beside it.
            is_outer = {c for c in owners if names[c].rpartition("/")[0] != folder}
            for c in owners:
                if not (c in is_outer and labels.stated_units(names[c])):
                    said[c][what] = entries[key]
        elif match:
            is_for_all = last == match["what"] and (len(inside) == 1 or what in _FILL_KEYS)
            owners = [c for c in filled if match["of"] == names[c] or (is_for_all and c in inside)]
            for c in owners:
                said[c][what] = entries[key]
        if not owners and inside and folder:
            for c in inside:
                remarks_on.setdefault(c, []).append(_remark(last, entries[key]))
        elif not owners:
            remarks.append(_remark(key, entries[key]))
    for c, column in enumerate(columns):
        said[c] |= {_standard_key(key): value for key, value in column.attributes.items()}
        if "unit" in said[c] and not as_text(said[c]["unit"]):  # such as one for each column
            said[c]["units"] = said[c].pop("unit")
    return said, remarks, remarks_on


def _standard_key(key: str) -> str:
    return key.lower().replace("units", "unit") if _KEY.fullmatch(key) else key


def _pickled_units(columns: list[Stored], filled: list[int]) -> dict[int, str]:
    """A doubt on every column, if there is one of units that cannot be read."""
    hidden = [one.name for one in columns if one.refusal and headers.names_unit(one.name)]
    return dict.fromkeys(filled, f"the units in {hidden[0]!r} cannot be read") if hidden else {}


def _linked_name(path: str, links: Mapping[str, str]) -> tuple[str, tuple[str, ...]]:
    """A column's name and its aliases. A link names it if only the link says what it holds."""
    others = [
        link + path.removeprefix(target)
        for link, target in links.items()
        if path == target or path.startswith((f"{target}/", f"{target}["))
    ]
    known = (path, *others)
    telling = [*filter(headers.names_energy, known), *filter(headers.names_abscissa, known)]
    return next(iter(telling), path), known


def _decoded(column: Stored, said: Mapping[str, Any], mask: Stored | None) -> Stored:
    """The column with NaN for what is marked as missing, and with its scale and offset applied."""
    given = {key: _numbers(value) for key, value in said.items()}
    bounds = given.get("valid_range", [-math.inf, math.inf])
    low, high = given.get("valid_min", bounds)[0], given.get("valid_max", bounds)[-1]

    def load(rows: slice) -> NDArray[Any]:
        raw = column.load(rows)
        if not holds_numbers(raw):
            return raw
        missing = (raw < low) | (raw > high) | (mask is not None and mask.load(rows).astype(bool))
        for fill in (fill for key in _FILL_KEYS for fill in given.get(key, ())):
            missing |= raw == fill
        scaled = raw.astype(float) * given.get("scale_factor", [1])[0]
        return np.where(missing, np.nan, scaled + given.get("add_offset", [0])[0])

    return replace(column, load=load)


def _axes(
    columns: list[Stored], names: list[str], filled: list[int]
) -> list[tuple[list[int], list[tuple[Stored, int]]]]:
    """The columns that share an axis, and its parts, each with the column it is made of or -1."""
    axes = [([c], [(part, -1) for part in columns[c].axis]) for c in filled if columns[c].axis]
    for c, values in _edges_and_values(columns, [c for c in filled if not columns[c].axis]):
        axes.append(
            (values, [(part, c) for part in _sides(names[c], columns[c].load(slice(None)))])
        )
    return axes


def _sides(name: str, edges: NDArray[Any]) -> tuple[Stored, Stored]:
    return held(f"low {name}".strip(), edges[:-1]), held(f"high {name}".strip(), edges[1:])


def _edges_and_values(columns: list[Stored], filled: list[int]) -> list[tuple[int, list[int]]]:
    """Each array of edges, as `np.histogram` gives it, with the arrays that are one shorter."""
    by_length: dict[int, list[int]] = {}
    for c in filled:
        if not (columns[c].refusal or columns[c].is_text or headers.names_centre(columns[c].name)):
            by_length.setdefault(columns[c].shape[0], []).append(c)
    found = []
    for edge in (c for length, some in by_length.items() if length <= _MOST_EDGES for c in some):
        name, shorter = columns[edge].name, by_length.get(columns[edge].shape[0] - 1, [])
        folder = name.rpartition("/")[0]
        values = [c for c in shorter if columns[c].name.rpartition("/")[0] == folder]
        if not values and headers.names_array_of_edges(folder):  # as in "bins/0"
            values = [c for c in shorter if not _may_be_edges(columns[c])]
        is_named = headers.names_array_of_edges(name) or any(
            headers.names_counts(columns[c].name) and not headers.names_counts(name) for c in values
        )
        if values and (is_named or name.startswith("arr_")):
            edges, first = (columns[c].load(slice(None)) for c in (edge, values[0]))
            is_sorted = holds_numbers(edges) and not (edges[1:] <= edges[:-1]).any()
            if is_sorted and holds_numbers(first) and (is_named or patterns.is_whole(first)):
                found.append((edge, values))
    # Two sets of edges for the same values leave open which belongs to which.
    claimed = [c for _, values in found for c in values]
    return found if len(claimed) == len(set(claimed)) else []


def histogram(
    name: str, titles: Sequence[str], edges: ArrayLike, values: ArrayLike, variances: Any
) -> Stored:
    """A histogram with the titles of its two axes. Its flow bins have an infinite edge."""
    limits, counts = np.asarray(edges, float), np.asarray(values, float)
    has_weights = variances is not None and is_weighted(counts, variances)
    first = int(np.isinf(limits[0]) and counts[0] == 0)
    last = len(counts) - int(np.isinf(limits[-1]) and counts[-1] == 0)
    x_title, y_title = titles
    y_title = y_title or ("entries" if patterns.is_whole(counts) else "")
    label = f"{name} ({y_title})" if name and y_title else name or y_title
    axis = _sides(x_title, limits[first : last + 1])
    return held(label, counts[first:last], axis=axis, is_weighted=has_weights)


def labelled_histogram(name: str) -> Stored:
    return refused(name, "has labels on its bins, not energies. Save it with an axis of energies.")


def uhi_histogram(
    name: str, axes: Sequence[Mapping[str, Any]], storage: Mapping[str, Any]
) -> Stored:
    """A histogram as Scikit-HEP's uhi writes it, to HDF5 or to JSON."""
    if len(axes) != 1:
        return refused(name, f"has {len(axes)} dimensions. Project it onto the energy's axis.")
    axis, values = axes[0], storage.get("values")
    if axis["type"] not in ("regular", "variable"):
        return labelled_histogram(name)
    if storage["type"] not in ("int", "double", "weighted") or "index" in storage or values is None:
        return refused(name, "is a profile, or is sparse. Save a plain histogram of counts.")
    edges = axis.get("edges")
    if edges is None:
        edges = np.linspace(axis["lower"], axis["upper"], min(int(axis["bins"]), len(values)) + 1)
    edges = [*[-math.inf] * int(axis["underflow"]), *edges, *[math.inf] * int(axis["overflow"])]
    title = labels.axis_title(axis.get("metadata", {}))
    return histogram(name, (title, ""), edges, values, storage.get("variances"))


def numbers_in(source: Source, name: str, cells: Sequence[Any]) -> Stored:
    """A column of numbers, or of text that spells them. A spoilt cell is NaN in its first rows."""

    def load(rows: slice) -> NDArray[np.float64]:
        values = np.full(len(cells[rows]), np.nan)
        for row, cell in enumerate(cells[rows]):
            try:
                text = "" if cell is None else str(cell).strip()
                values[row] = cell if isinstance(cell, float) else parse_number(text, ".")
            except ValueError as error:
                if rows.stop is None:
                    raise InputError(f"{locate_entry(source, row)}: {error}.") from None
        return values

    return Stored(name, (len(cells),), load)


def with_unit(name: str, unit: object) -> str:
    text = as_text(unit)
    return f"{name} [{text}]".strip() if text else name


def as_text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _numbers(value: Any) -> list[float]:
    """The numbers of an attribute, also if they are written as text; else none."""
    try:
        return [float(one) for one in np.ravel(value).tolist()]
    except (TypeError, ValueError):
        return []


def _spelled(value: Any) -> str:
    parts = np.ravel(np.asarray(value, object))[:100].tolist()
    return ", ".join(as_text(part) or str(part) for part in parts)[:_LONGEST_REMARK]


def _remark(key: str, value: Any) -> str:
    is_title = key.lower() in ("name", "long_name", "label", "title")
    return _spelled(value) if is_title else f"{key}: {_spelled(value)}"


def astropy_units(description: str, prefix: str = "") -> dict[str, str]:
    return {f"{prefix}{name}_unit": unit for name, unit in _ASTROPY_UNIT.findall(description)}


@contextmanager
def refusing_damage(source: Source, kind: str) -> Iterator[None]:
    """Turn a library's failure into an `InputError`. None has one class of errors for that."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source.path}: the {kind} cannot be read ({cause}). Is it damaged or cut short?"
        ) from None

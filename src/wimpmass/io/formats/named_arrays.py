"""One table from the named arrays of a NumPy, HDF5, Parquet or JSON file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError
from wimpmass.detector import labels
from wimpmass.io.file_table import ArrayTable, Stored
from wimpmass.io.source import Source
from wimpmass.io.text import headers, patterns

MAX_COLUMNS = 1000
NamedArrays = list[tuple[str, NDArray[Any] | Stored]]

_UNIT_KEY = re.compile(r"(?P<of>.*?)[ _/]?units?", re.IGNORECASE)
_MOST_EDGES = 1_000_001
# How astropy lists a table's columns, in HDF5 and in Parquet.
_ASTROPY_UNIT = re.compile(r"name: '?([^,'\n]+)'?[,\n]\s*unit: '?([^,'}\n]+)")


def with_unit(name: str, unit: object) -> str:
    text = as_text(unit)
    return f"{name} [{text}]".strip() if text else name


def as_text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def astropy_units(description: str, prefix: str = "") -> dict[str, str]:
    return {f"{prefix}{name}_unit": unit for name, unit in _ASTROPY_UNIT.findall(description)}


def split_columns(source: Source, name: str, array: NDArray[Any]) -> NamedArrays:
    """The columns of a list, of records, or of a two-dimensional array."""
    if array.dtype.fields:
        fields = array.dtype.fields
        return [
            (field_label(field, fields[field]), np.atleast_1d(array[field]))
            for field in array.dtype.names or ()
        ]
    if sum(length != 1 for length in array.shape) <= 1:
        return [(name, array.reshape(-1))]
    columns = array if is_stored_as_rows(source, array.shape) else array.T
    return [(column_label(name, index), column) for index, column in enumerate(columns)]


def field_label(name: str, field: tuple[Any, ...]) -> str:
    """A field's name, and its title if it has one."""
    return f"{name} ({field[2]})" if len(field) > 2 else name


def column_label(name: str, index: int) -> str:
    return name and f"{name}[{index}]"


def is_stored_as_rows(source: Source, shape: tuple[int, ...]) -> bool:
    """Whether the columns are long rows, as `np.save(name, [x, y])` stores them."""
    if len(shape) != 2 or min(shape) > MAX_COLUMNS:
        raise InputError(
            f"{source.path}: an array of shape {shape} is not a table. "
            "Save a list of values, or a few columns."
        )
    return shape[1] > MAX_COLUMNS or shape[0] == 2 < shape[1]


def table_of(
    source: Source,
    columns: NamedArrays,
    *,
    texts: Mapping[str, str] = {},
    single_values: Sequence[str] = (),
) -> ArrayTable:
    """The table of these columns.

    `texts` are the file's other entries; one named "unit" or "energy_unit" counts as a header
    for the columns in its own folder.
    `single_values` names the columns that are no lists, and are taken only when asked for.
    """
    names, arrays = [name for name, _ in columns], [array for _, array in columns]
    filled = [c for c, name in enumerate(names) if name not in single_values]
    filled = filled or list(range(len(names)))
    unit_keys = _unit_keys(texts, names, filled)
    for column, key in unit_keys.items():
        if not labels.stated_units(names[column]):
            names[column] = with_unit(names[column], texts[key])
    remarks = [f"{key}: {text}" for key, text in texts.items() if key not in unit_keys.values()]
    aliases = {c: (given,) for c, (given, _) in enumerate(columns) if given != names[c]}
    axes: dict[int, tuple[int, ...]] = {}
    for edge, values in _edges_and_values(names, arrays, filled):
        edges = _loaded(arrays[edge])
        axes |= dict.fromkeys(values, (len(names), len(names) + 1))
        names += [f"low {names[edge]}", f"high {names[edge]}"]
        arrays += [edges[:-1], edges[1:]]
        filled.remove(edge)
    return ArrayTable(
        source=source,
        names=tuple(names),
        filled=tuple(filled),
        aliases=aliases,
        axes=axes,
        remarks=tuple(remarks),
        arrays=arrays,
    )


def _unit_keys(keys: Iterable[str], names: list[str], filled: list[int]) -> dict[int, str]:
    """The entry that gives each column its unit: "ge/unit" overrides "energy_unit" and "unit"."""
    found: dict[int, str] = {}
    for key in sorted(keys, key=lambda key: (key.count("/"), len(key))):
        if match := _UNIT_KEY.fullmatch(key):
            found |= dict.fromkeys(_columns_with_unit(match["of"], names, filled), key)
    return found


def _columns_with_unit(subject: str, names: list[str], filled: list[int]) -> list[int]:
    if named := [c for c in filled if subject and subject.casefold() == names[c].casefold()]:
        return named
    folder = f"{subject}/"
    if not any(names[c].startswith(folder) for c in filled):
        quantity = subject.rpartition("/")[2]
        if quantity and not headers.is_energy_label(quantity):
            return []
        folder = subject.removesuffix(quantity)
    inside = {c: names[c].removeprefix(folder) for c in filled if names[c].startswith(folder)}
    return [
        c
        for c, name in inside.items()
        if len(inside) == 1
        or headers.names_abscissa(name)
        or headers.names_abscissa(names[c])
        or headers.names_array_of_edges(names[c])
    ]


def _edges_and_values(
    names: list[str], arrays: list[NDArray[Any] | Stored], filled: list[int]
) -> list[tuple[int, list[int]]]:
    """Each array of edges, as `np.histogram` gives it, with the arrays that are one shorter."""
    lengths = {c: _length(arrays[c]) for c in filled}
    found = []
    for edge in filled:
        folder = names[edge].rpartition("/")[0]
        values = [
            c
            for c in filled
            if lengths[c] + 1 == lengths[edge] <= _MOST_EDGES
            and names[c].rpartition("/")[0] == folder
            and not headers.names_centre(names[c])
        ]
        if not values:
            continue
        is_named = headers.names_array_of_edges(names[edge]) or any(
            headers.names_counts(names[c]) and not headers.names_counts(names[edge]) for c in values
        )
        if is_named or names[edge].startswith("arr_"):
            edges, first = _loaded(arrays[edge]), _loaded(arrays[values[0]])
            if {edges.dtype.kind, first.dtype.kind} <= set("iuf") and edges.ndim == 1:
                is_sorted = bool((edges[1:] > edges[:-1]).all())
                if is_sorted and (is_named or patterns.is_whole(first)):
                    found.append((edge, values))
    # Two sets of edges for the same values leave open which belongs to which.
    claimed = [c for _, values in found for c in values]
    return found if len(claimed) == len(set(claimed)) else []


def _length(array: NDArray[Any] | Stored) -> int:
    return array.length if isinstance(array, Stored) else len(array)


def _loaded(array: NDArray[Any] | Stored) -> NDArray[Any]:
    return array.load(None) if isinstance(array, Stored) else array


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

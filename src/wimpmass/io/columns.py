"""Which columns of a table are meant: the one asked for, the axis, the edges and the values."""

from __future__ import annotations

import itertools
import math
import numbers
import posixpath
from collections.abc import Callable, Set

import numpy as np

from wimpmass._util.errors import InputError, suggestion
from wimpmass.detector import labels
from wimpmass.io.evidence import Choice, ask, column_choices
from wimpmass.io.file_table import Column, FileTable
from wimpmass.io.text import headers, patterns
from wimpmass.io.text.layout import TWO_WHOLE_NUMBERS

Axis = tuple[int, ...]
"""One column of points, or the two columns of the low and the high edges of bins."""

_MOST_COLUMNS_COMPARED = 50


def find_column(table: FileTable, column: object) -> int:
    """The column with this name or qualifier, or with this number, counting from 0."""
    path, width = table.source.path, len(table.names)
    if isinstance(column, str):
        matches = _columns_named(table, column)
        matches = [match for match in matches if match in table.filled] or matches
        if len(matches) == 1:
            return matches[0]
        if matches:
            listed = ", ".join(map(table.describe, matches[:20]))
            raise InputError(f"{path}: {column!r} fits {listed}. Choose one by its number.")
        if not column.isdecimal():
            raise InputError(f"{path} has no column named {column!r}. {_remedy(table, column)}")
        column = int(column)
    if isinstance(column, bool) or not isinstance(column, numbers.Integral):
        raise InputError(f"{path}: column must be a name or a whole number, not {column!r}.")
    if not 0 <= int(column) < width:
        raise InputError(
            f"{path} has no column {column}: columns count from 0, so its last is {width - 1}."
        )
    return int(column)


def _columns_named(table: FileTable, name: str) -> list[int]:
    """Exact matches; else those that differ in case, or by a unit or a tree's name."""
    # A title's "energy" or "efficiency" says nothing about which column holds it.
    doubtful = ["" if headers.is_title_word(word) else word for word in table.doubtful_names]
    called = [
        [known for known in (own, *table.aliases.get(column, ())) if known]
        for column, own in enumerate(doubtful or table.names)
    ]
    wanted = name.strip().casefold()
    return [column for column, known in enumerate(called) if name in known] or [
        column
        for column, known in enumerate(called)
        if any(wanted in headers.short_forms(one) for one in known)
    ]


def _remedy(table: FileTable, name: str) -> str:
    if table.doubtful_names:
        return (
            f"{' '.join(table.doubtful_names)!r} may be a title, so it was not taken for a header. "
            "Give the column's number, counting from 0."
        )
    known = [*table.names, *(alias for aliases in table.aliases.values() for alias in aliases)]
    return (
        suggestion(name, filter(None, known)) if any(known) else "It has no header: give a number."
    )


def find_curve(
    table: FileTable,
    column: object,
    axis: object,
    names_axis: Callable[[str], bool],
    value_words: Set[str],
) -> tuple[Axis, int]:
    """The axis and the column of the values, where `column` and `axis` are what the user said."""
    if len(table.filled) < 2 and not table.axes:
        raise InputError(
            f"{table.source.path}: a curve needs two columns of numbers, "
            f"but the file has {len(table.filled)}."
        )
    # A curve needs two columns, so its commas part them.
    table.notes[:] = [note for note in table.notes if not note.endswith(TWO_WHOLE_NUMBERS)]
    y = None if column is None else find_column(table, column)
    if axis is not None:
        x: Axis = (find_column(table, axis),)
        y = find_values(table, x, value_words, names_axis) if y is None else y
    else:
        if y is None and (clear := _named_values(table, value_words) or list(table.axes)):
            y = _only(table, clear)
        x = (
            table.axes.get(-1 if y is None else y)
            or find_edges(table, y)
            or (_find_points(table, y, names_axis, value_words),)
        )
        y = find_values(table, x, value_words, names_axis) if y is None else y
        if len(x) == 1 and x[0] != y and _may_number_rows(table, x[0]):
            doubt = f"{table.describe(x[0])} may just count the rows, and an index is no axis."
            choices = column_choices(
                table, "axis", [*x, *(c for c in table.numeric if c not in (*x, y))]
            )
            raise ask(table, doubt, choices, "Otherwise add a column of energies.")
        if len(x) == 1 and y not in table.axes:
            _check_points(table, x[0], y, names_axis)
        elif len(x) == 2 and is_index_or_edge(table, x):
            raise ask(
                table,
                f"columns {x[0]} and {x[1]} may be the edges of bins, or an index and an axis.",
                column_choices(table, "axis", x[1:]),
                "For bins, name the two columns low and high in a header.",
            )
    if y in x:
        raise ask(
            table,
            f"{table.describe(y)} is what the curve runs along, and columns count from 0.",
            column_choices(table, "column", (c for c in table.numeric if c not in x)),
            "If it does hold the values, set axis too.",
        )
    return x, y


def find_edges(table: FileTable, values: int | None = None) -> Axis:
    """The low and high edges of the bins that `values` belong to; empty if there are none."""
    if table.axes:
        declared = [table.axes.get(c, ()) for c in (table.filled if values is None else [values])]
        return declared[0] if all(len(axis) == 2 for axis in declared) else ()
    columns = [c for c in table.filled[:_MOST_COLUMNS_COMPARED] if c != values]
    low, high = (
        [c for c in columns if headers.edge_side(table.names[c]) == side]
        for side in ("low", "high")
    )
    named = list(zip(low, high, strict=False))
    found = [pair for pair in named if patterns.are_bins(*_heads(table, pair))]
    rest = [table.names[c] for c in table.numeric if c not in (*low, *high)]
    if len(named) == 1 and not found and rest and all(map(_names_contents, rest)):
        return named[0]  # the names leave no doubt, and reading will tell what spoils the bins
    if not found and sum(headers.names_energy(table.names[c]) for c in columns) != 1:
        found = [pair for pair in itertools.pairwise(columns) if _are_unnamed_edges(table, pair)]
    pairs: list[Axis] = [pair for pair in found if not _bound_something_else(table, pair)]
    before = [pair for pair in pairs if values is not None and pair[0] < values]
    return (before[-1:] or pairs or [()])[0]


def is_index_or_edge(table: FileTable, edges: Axis) -> bool:
    """Whether the low edges, which no header names so, could just be counting the rows."""
    low = edges[0]
    named = bool(table.axes) or headers.names_edge(table.names[low])
    return not named and patterns.counts_rows(table.head(low))


def _are_unnamed_edges(table: FileTable, pair: Axis) -> bool:
    if any(headers.names_index(table.names[c]) for c in pair):
        return False
    if not table.names[pair[0]] and any(table.names):
        return False
    low, high = _heads(table, pair)
    meet, is_spoilt = patterns.meet(low, high), np.isnan(low[1:] + high[:-1])
    return bool(meet.any() and (meet | is_spoilt).all()) and patterns.are_bins(low, high)


def _heads(table: FileTable, columns: Axis) -> list[Column]:
    """Their first rows, where a text table's empty last cells are NaN."""
    heads = [table.head(column) for column in columns]
    rows = max(map(len, heads))
    return [np.append(head, np.full(rows - len(head), np.nan)) for head in heads]


def _names_contents(name: str) -> bool:
    return headers.names_counts(name) or headers.names_rate(name) or headers.names_fraction(name)


def _may_number_rows(table: FileTable, column: int) -> bool:
    """Whether a named column of whole numbers says or shows that it is an index."""
    name, values = table.names[column], table.head(column)
    if not name or labels.stated_units(name) or not patterns.is_whole(values):
        return False
    says_so = headers.names_numbering(name) or labels.words(name)[-1:] == ["bin"]
    return says_so or (patterns.counts_rows(values) and not headers.names_abscissa(name))


def _bound_something_else(table: FileTable, pair: Axis) -> bool:
    """Whether ranges are error bars, a band of the values, or of another quantity than the axis."""
    low, high = _heads(table, pair)
    is_open = ~np.isfinite(high) | np.isnan(low)
    enclosed = [
        c
        for c in table.numeric
        if c not in pair
        and len(values := table.head(c)) == len(low)
        and ((low <= values) & (values <= high) | is_open).all()
    ]
    if points := [c for c in table.numeric if c not in pair and _names_points(table.names[c])]:
        touch = patterns.meet(np.sort(low), np.sort(high)).any()
        return not touch or set(points).isdisjoint(enclosed)
    return any(
        c < pair[0] and not (_is_labelled_index(table, c) or headers.names_centre(table.names[c]))
        for c in enclosed
        if table.names[c]
    )


def _names_points(name: str) -> bool:
    return headers.names_abscissa(name) and not headers.edge_side(name)


def _named_values(table: FileTable, value_words: Set[str]) -> list[int]:
    """The columns named as the values, and not as their errors or limits, like "efficiency_err".

    One with a qualified name, such as "trigger efficiency", comes with all that could be meant.
    """

    def names_band(name: str) -> bool:
        rest = " ".join(word for word in labels.words(name) if word not in value_words)
        return (
            headers.names_spread(rest) or headers.names_edge(rest) or headers.names_variance(name)
        )

    columns = [c for c in table.axes or table.numeric if not names_band(table.names[c])]
    named = [c for c in columns if not value_words.isdisjoint(labels.words(table.names[c]))]
    if len(named) != 1 or is_plainly_named(table, named[0], value_words):
        return named
    is_expectation = headers.names_expectation(table.names[named[0]])
    rivals = [
        c
        for c in columns
        if c not in named
        and (table.axes or c not in (*find_edges(table), table.numeric[0]))
        and not _is_labelled_index(table, c)
        and not headers.names_other_quantity(table.names[c])
        and (is_expectation or not headers.names_expectation(table.names[c]))
    ]
    return sorted(named + rivals)


def is_plainly_named(table: FileTable, column: int, value_words: Set[str]) -> bool:
    """Whether the name holds only these words, a unit, and the group that all columns share."""
    names = [table.names[c] for c in table.filled]
    folder = posixpath.dirname(posixpath.commonprefix(names))
    found = labels.bare_words(table.names[column].removeprefix(folder))
    return bool(found) and {*value_words, "n", "number", "of", "per", "bin", "total"} >= set(found)


def find_values(
    table: FileTable, axis: Axis, value_words: Set[str], names_axis: Callable[[str], bool]
) -> int:
    """The only column left beside the axis, or the only one named as the values."""
    others = [c for c in table.axes or table.numeric if c not in axis]
    plain = [
        c
        for c in others
        if not _is_labelled_index(table, c)
        and not names_axis(table.names[c])
        and not headers.names_centre(table.names[c])
    ]
    if named := [c for c in _named_values(table, value_words) if c in others]:
        return _only(table, named)
    if not others and (unread := [c for c in table.filled if c not in axis]):
        table.read(unread[:1])  # this tells why it holds no numbers
    column = _only(table, plain or others)
    name = table.names[column]
    # An "N" after the edges counts events, and one before them counts rows.
    leads = bool(axis) and _place(table, column) < _place(table, axis[0])
    is_index = _is_labelled_index(table, column) and (leads or name.lower() not in ("n", "number"))
    counts_rows = leads and len(axis) == 2 and patterns.counts_rows(table.head(column))
    is_axis = bool(name) and (names_axis(name) or headers.names_centre(name)) and len(axis) == 2
    if column not in table.axes and (is_index or counts_rows or is_axis):
        raise ask(
            table,
            f"the only column left, {table.describe(column)}, looks like an index or an axis.",
            [Choice("column", column, "if it does hold the values")],
            "Otherwise add a column for them.",
        )
    return column


def _only(table: FileTable, columns: list[int]) -> int:
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise InputError(f"{table.source.path} has no column of values. Add one.")
    doubt = f"the values could be in {', '.join(map(table.describe, columns[:20]))}."
    raise ask(table, doubt, column_choices(table, "column", columns))


def _is_labelled_index(table: FileTable, column: int) -> bool:
    """An index by its name, or by the blank that pandas and R leave in the header."""
    name = table.names[column]
    if headers.names_counts(name) and column != table.filled[0]:  # an "N" may count events
        return headers.names_index(name) and patterns.counts_rows(table.head(column))
    if name:
        return headers.names_index(name) and patterns.is_sorted(table.head(column))
    return any(table.names) and patterns.is_whole(table.head(column))


def _find_points(
    table: FileTable, y: int | None, names_axis: Callable[[str], bool], value_words: Set[str]
) -> int:
    others = [c for c in table.numeric if c != y]
    possible = [
        c
        for c in others
        if value_words.isdisjoint(labels.words(table.names[c]))
        and not headers.names_spread(table.names[c])
    ]
    named = [c for c in possible if names_axis(table.names[c])] or [
        c
        for c in possible
        if labels.words(table.names[c])[:1] in (["x"], ["e"], ["q"])
        and not headers.names_edge(table.names[c])
    ]
    if y is not None and not named and (names_axis(table.names[y]) or _leads_unnamed(table, y)):
        return y
    if named:
        return named[0] if len(named) == 1 else _axis_of(table, y, named)
    unindexed = [c for c in possible if not _is_labelled_index(table, c)]
    if not unindexed and not any(patterns.counts_rows(table.head(c)) for c in possible):
        unindexed = [c for c in possible if not table.names[c]]
    if not unindexed or headers.names_edge(table.names[unindexed[0]]):
        doubt = "no column is clearly what the curve runs along: an index or one edge is no axis."
        raise _which_axis(table, doubt, others)
    first, *rest = unindexed
    blanks = [c for c in possible if not table.names[c] and c not in unindexed]
    rivals = [c for c in blanks if not patterns.counts_rows(table.head(c))]
    values = next(iter(rest), first) if y is None else y
    if rivals and not _is_like(table, first, rivals[0], values):
        raise _which_axis(table, "the index may be what the curve runs along.", [*rivals, first])
    if y is None and len(rest) > 1:
        _only(table, rest)
    if y is not None and rest and patterns.counts_rows(table.head(first)):
        raise _which_axis(table, f"{table.describe(first)} may just count the rows.", unindexed)
    rivals = [
        c
        for c in rest
        if y is not None
        and _place(table, first) + 1 < _place(table, c) < _place(table, y)
        and _is_like(table, c, first, y)
    ]
    if rivals:
        raise _which_axis(table, "the table may hold curves side by side.", [first, *rivals])
    return first


def _leads_unnamed(table: FileTable, column: int) -> bool:
    return column == table.filled[0] and not any(table.names)


def _axis_of(table: FileTable, y: int | None, named: list[int]) -> int:
    """Of several axes, the one that shares a word with the values, or that heads their group."""
    if y is None:
        y = _only(table, [c for c in table.numeric if c not in named] or named)
    parts = {c: headers.name_parts(table.names[c]) for c in [*named, y]}
    common = set.intersection(*(parts[c] for c in named))
    if len(akin := [c for c in named if (parts[c] - common) & parts[y]]) == 1:
        return akin[0]
    leads_groups = named[0] < y and all(b - a > 1 for a, b in itertools.pairwise(named))
    if leads_groups and named[-1] < table.filled[-1] and _first_is_axis(table, named[0]):
        return max(c for c in named if c < y)
    raise _which_axis(table, f"several columns could be the axis of {table.describe(y)}.", named)


def _first_is_axis(table: FileTable, axis: int) -> bool:
    return all(_is_labelled_index(table, c) for c in table.numeric if c < axis)


def _is_like(table: FileTable, column: int, axis: int, values: int) -> bool:
    """Whether a column is sorted, and nearer in size to the axis than to the values."""

    def size(of: int) -> float:
        return math.log(np.nanmax(np.abs(table.head(of)), initial=1e-300))

    is_nearer = abs(size(column) - size(axis)) < abs(size(column) - size(values))
    return is_nearer and patterns.is_sorted(table.head(column), strictly=False)


def _check_points(table: FileTable, x: int, y: int, names_axis: Callable[[str], bool]) -> None:
    """Refuse an axis that was taken for its place alone, if the numbers speak against it."""
    if x == y or names_axis(table.names[x]) or headers.names_abscissa(table.names[x]):
        return
    along, values = table.head(x), table.head(y)
    if not any(table.names) and len(along) < len(table.numeric):
        first_row = np.array([table.head(c)[0] for c in table.numeric])
        if (np.diff(first_row) >= 0).all() and not (np.diff(along) > 0).all():
            raise _which_axis(
                table,
                "the table may be written across the page; if so, write one point a row.",
                [x],
            )
    is_unsorted = not patterns.is_sorted(along, strictly=False) and patterns.is_sorted(values)
    if _place(table, x) > _place(table, y) or is_unsorted:
        raise swapped_axes(table, x, y)


def _place(table: FileTable, column: int) -> int:
    return table.filled.index(column) if column in table.filled else column


def swapped_axes(table: FileTable, x: int, y: int) -> InputError:
    return ask(
        table,
        f"the curve may run along {table.describe(x)} or along {table.describe(y)}.",
        [
            choice._replace(meaning=f"and column = {other}")
            for choice, other in zip(column_choices(table, "axis", (x, y)), (y, x), strict=True)
        ],
    )


def _which_axis(table: FileTable, doubt: str, columns: list[int]) -> InputError:
    return ask(table, doubt, column_choices(table, "axis", columns))

"""ROOT files, through uproot: branches of trees, one-dimensional histograms, and graphs."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import ArrayTable, Stored, check_row_count, check_unpacked_size
from wimpmass.io.formats.named_arrays import NamedArrays, refusing_damage
from wimpmass.io.source import Source, open_bytes
from wimpmass.io.text import patterns

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
_DRAWN_CLASSES = re.compile(r"TH1[CSILFD]|TGraph(?:(?:Asymm)?Errors)?")


def read_root(source: Source, max_rows: int) -> ArrayTable:
    """A column for each branch ("tree/branch" if there are several trees), histogram and graph."""
    columns: NamedArrays = []
    with _open(source) as file:
        classes = file.classnames(cycle=False)
        trees = [name for name, kind in classes.items() if kind in _TREE_CLASSES]
        for tree in trees:
            for branch in file[tree].keys():  # noqa: SIM118
                load = functools.partial(_load_branch, source, tree, branch, max_rows)
                name = f"{tree}/{branch}" if len(trees) > 1 else branch
                columns.append((name, Stored(file[tree].num_entries, load)))
        names = [name for name, kind in classes.items() if _DRAWN_CLASSES.fullmatch(kind)]
        check_unpacked_size(source, sum(file.key(name).data_uncompressed_bytes for name in names))
        drawn = [_drawn_columns(source, name, file[name], max_rows) for name in names]
    first_drawn = len(columns)
    columns += [parts[0] for parts in drawn]
    if not columns:
        found = ", ".join(f"{name} ({kind})" for name, kind in classes.items()) or "nothing"
        raise InputError(
            f"{source.path} holds no tree, TH1 or TGraph, only {found}. Save the values as one."
        )
    filled, axes = tuple(range(len(columns))), {}
    for column, (_, *axis) in enumerate(drawn, first_drawn):
        axes[column] = tuple(range(len(columns), len(columns) + len(axis)))
        columns += axis
    return ArrayTable(
        source=source,
        names=tuple(name for name, _ in columns),
        filled=filled,
        axes=axes,
        arrays=[array for _, array in columns],
    )


def _drawn_columns(source: Source, name: str, drawn: Any, max_rows: int) -> NamedArrays:
    """The values of a histogram or graph, then its edges or points."""
    is_graph = drawn.classname.startswith("TGraph")
    frame = drawn.member("fHistogram") if is_graph else drawn
    # Until a graph is drawn, the titles of its axes stand in its own, as "title;x;y".
    _, x_title, y_title, *_ = [*str(drawn.member("fTitle")).split(";"), "", ""]
    if frame is not None:
        x_title = str(frame.member("fXaxis").member("fTitle")) or x_title
        y_title = str(frame.member("fYaxis").member("fTitle")) or y_title
    if is_graph:
        x, values = (np.asarray(one, float) for one in drawn.values())
        axis: NamedArrays = [(x_title, x)]
    else:
        values, edges = np.asarray(drawn.values(flow=True), float), drawn.axis().edges(flow=True)
        kept = slice(int(values[0] == 0), len(values) - int(values[-1] == 0))
        values = values[kept]
        axis = [
            (f"low {x_title}".strip(), edges[:-1][kept]),
            (f"high {x_title}".strip(), edges[1:][kept]),
        ]
        y_title = y_title or ("entries" if patterns.is_whole(values) else "")
    check_row_count(source, len(values), max_rows)
    return [(f"{name} ({y_title})" if y_title else name, values), *axis]


def _load_branch(
    source: Source, tree: str, name: str, max_rows: int, rows: int | None
) -> NDArray[Any]:
    with _open(source) as file:
        branch = file[tree][name]
        check_row_count(source, file[tree].num_entries, max_rows)
        if not _holds_single_values(branch):
            if rows is not None:
                return np.empty(1, object)
            raise InputError(
                f"{source.path}: the branch {name!r} holds a list in each entry, or an object. "
                "Choose a branch with one number an entry, or flatten it with awkward."
            )
        check_unpacked_size(source, getattr(branch, "uncompressed_bytes", 0))
        return np.asarray(branch.array(entry_stop=rows).to_numpy(allow_missing=False))


def _holds_single_values(branch: Any) -> bool:
    try:
        empty = branch.array(entry_stop=0)
    except Exception:  # a class that uproot cannot interpret must not hide the other branches
        return False
    return bool(empty.ndim == 1 and not empty.fields)


@contextmanager
def _open(source: Source) -> Iterator[Any]:
    uproot = import_extra("uproot", "root", f"Reading the ROOT file {source.path}")
    # Given a stream, uproot cannot take the name for a URL or split it at a colon.
    with (
        refusing_damage(source, "ROOT file"),
        open_bytes(source.path) as stream,
        uproot.open(stream) as file,
    ):
        yield file

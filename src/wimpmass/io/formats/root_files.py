"""ROOT files, through uproot: branches of trees, one-dimensional histograms, and graphs."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import Stored, check_unpacked_size, held
from wimpmass.io.formats.named_arrays import (
    Contents,
    histogram,
    labelled_histogram,
    refusing_damage,
)
from wimpmass.io.source import Source, open_bytes

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
_DRAWN_CLASSES = re.compile(r"TH1[CSILFD]|TGraph(?:(?:Asymm)?Errors)?")


def read_root(source: Source) -> Contents:
    """An array for each branch ("tree/branch" if there are several trees), histogram and graph."""
    arrays = []
    with _open(source) as file:
        classes = file.classnames(cycle=False)
        trees = [name for name, kind in classes.items() if kind in _TREE_CLASSES]
        for tree in trees:
            prefix = f"{tree}/" * (len(trees) > 1)
            arrays += [_branch(source, file, tree, name, prefix) for name in file[tree].keys()]  # noqa: SIM118
        names = [name for name, kind in classes.items() if _DRAWN_CLASSES.fullmatch(kind)]
        check_unpacked_size(source, sum(file.key(name).data_uncompressed_bytes for name in names))
        arrays += [_drawn(name, file[name]) for name in names]
    if not arrays:
        found = ", ".join(f"{name} ({kind})" for name, kind in classes.items()) or "nothing"
        raise InputError(
            f"{source.path} holds no tree, TH1 or TGraph, only {found}. Save the values as one."
        )
    return Contents(arrays)


def _drawn(name: str, drawn: Any) -> Stored:
    """A histogram or a graph."""
    is_graph = drawn.classname.startswith("TGraph")
    frame = drawn.member("fHistogram") if is_graph else drawn
    # Until a graph is drawn, the titles of its axes stand in its own, as "title;x;y".
    title, x_title, y_title, *_ = [*str(drawn.member("fTitle")).split(";"), "", ""]
    if frame is not None:
        x_title = str(frame.member("fXaxis").member("fTitle")) or x_title
        y_title = str(frame.member("fYaxis").member("fTitle")) or y_title
    if is_graph:
        x, values = (np.asarray(one, float) for one in drawn.values())
        found = held(f"{name} ({y_title})" if y_title else name, values, axis=(held(x_title, x),))
    elif drawn.axis().traits.discrete:
        return labelled_histogram(name)
    else:
        contents = drawn.values(flow=True), drawn.variances(flow=True)
        found = histogram(name, (x_title, y_title), drawn.axis().edges(flow=True), *contents)
    return dataclasses.replace(found, attributes={"title": title})


def _branch(source: Source, file: Any, tree: str, name: str, prefix: str) -> Stored:
    def load(rows: slice) -> NDArray[Any]:
        with _open(source) as opened:
            branch = opened[tree][name]
            if not _holds_single_values(branch):
                if rows.stop is not None:
                    return np.empty(1, object)
                raise InputError(
                    f"{source.path}: the branch {name!r} holds a list in each entry, or an object. "
                    "Choose a branch with one number an entry, or flatten it with awkward."
                )
            check_unpacked_size(source, getattr(branch, "uncompressed_bytes", 0))
            values = branch.array(entry_stop=rows.stop)
            return (
                np.array(values.to_list(), object)
                if is_text
                else np.asarray(values.to_numpy(allow_missing=False))
            )

    branch = file[tree][name]
    # A TTree's branch has a title, and an RNTuple's field a description.
    title = getattr(branch, "title", None) or getattr(branch, "description", "")
    is_text = getattr(branch, "typename", "") in ("char*", "std::string", "TString")
    return Stored(prefix + name, (file[tree].num_entries,), load, {"title": title}, is_text=is_text)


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

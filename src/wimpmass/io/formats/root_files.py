"""ROOT files: the branches of each TTree or RNTuple, through uproot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from wimpmass._util.errors import InputError, import_extra
from wimpmass.io.file_table import Column, FileTable, as_column, check_row_count, locate_entry
from wimpmass.io.source import Source, open_bytes

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}


@dataclass(frozen=True, kw_only=True)
class RootTable(FileTable):
    branches: Sequence[tuple[str, str]]
    """The tree and the branch of each column."""
    max_rows: int

    def locate(self, row: int) -> str:
        return locate_entry(self.source, row)

    def _convert(self, columns: Sequence[int]) -> list[Column]:
        with _open_root(self.source) as file:
            return [self._read_branch(file, column) for column in columns]

    def _read_branch(self, file: Any, column: int) -> Column:
        tree, branch = self.branches[column]
        check_row_count(self.source, file[tree].num_entries, self.max_rows)
        values = file[tree][branch].array()
        if values.ndim != 1:
            raise InputError(
                f"{self.source.path}: the branch {branch!r} holds a list in each entry. "
                "Choose a branch with one number an entry, or flatten it with awkward."
            )
        return as_column(self, column, values.to_numpy(allow_missing=False))


def read_root(source: Source, max_rows: int) -> RootTable:
    """Columns are named by branch, or as "tree/branch" if the file has several trees."""
    with _open_root(source) as file:
        classes = file.classnames(cycle=False)
        trees = [name for name, kind in classes.items() if kind in _TREE_CLASSES]
        branches = [(tree, branch) for tree in trees for branch in file[tree].keys()]  # noqa: SIM118
    if not branches:
        found = ", ".join(f"{name} ({kind})" for name, kind in classes.items()) or "nothing"
        raise InputError(
            f"{source.path} holds no tree, only {found}. Histograms and graphs are not read: "
            "save the values as a tree or as text."
        )
    return RootTable(
        source=source,
        names=tuple(f"{tree}/{branch}" if len(trees) > 1 else branch for tree, branch in branches),
        filled=tuple(range(len(branches))),
        branches=branches,
        max_rows=max_rows,
    )


@contextmanager
def _open_root(source: Source) -> Iterator[Any]:
    uproot = import_extra("uproot", "root", f"Reading the ROOT file {source.path}")
    try:
        # Given a stream, uproot cannot take the name for a URL or split it at a colon.
        with open_bytes(source.path) as stream, uproot.open(stream) as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # uproot has no one class of errors for a damaged file
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source.path}: the ROOT file cannot be read ({cause}). Is it damaged or cut short?"
        ) from None

"""Result files: fits as strict JSON, which load again and replot."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from wimpmass._util.atomic import write_atomically
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document, read_document, to_json
from wimpmass.inference.result import Result
from wimpmass.io.source import FilePath


def results_json(results: Result | Iterable[Result]) -> str:
    fits = [results] if isinstance(results, Result) else results
    return to_json(document(results=[result.to_dict() for result in fits]))


def save_results(results: Result | Iterable[Result], path: FilePath) -> None:
    """Write one fit or several, in the form that `wimpmass fit --json` prints."""
    write_atomically(path, results_json(results))


def load_results(path: FilePath) -> list[Result]:
    """The fits in a file from `save_results` or `wimpmass fit --json`."""
    stored = read_document(Path(path), "result file", ["results"])
    try:
        return [Result.from_dict(entry) for entry in stored["results"]]
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"The result file {path} is damaged ({error!r}). Fit again.") from None

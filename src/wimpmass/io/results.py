"""Result files: strict JSON, which loads again and replots."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

from wimpmass._util.arrays import as_tuple
from wimpmass._util.atomic import write_atomically
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document, read_document, to_json
from wimpmass.comparison import Comparison
from wimpmass.inference.result import Result
from wimpmass.io.config.analysis import load_analysis
from wimpmass.io.config.study_file import load_study
from wimpmass.io.config.toml_file import TomlFile
from wimpmass.io.source import FilePath
from wimpmass.limits.results import HaloBounds, Sensitivity, UpperLimit
from wimpmass.reconstruction.cross_section import CrossSectionBound
from wimpmass.reconstruction.result import Reconstruction
from wimpmass.studies.forecast_result import Forecast
from wimpmass.studies.result import SUMMARY_FILE, TOYS_FILE, StudyResult, load_study_result

_WANTED = "Give the JSON that a command printed, a study's folder, or an analysis or study file."
_MAIN_FILES = ("analysis.toml", "numbers.json")

OtherResult = (
    Reconstruction
    | CrossSectionBound
    | Comparison
    | Forecast
    | StudyResult
    | UpperLimit
    | Sensitivity
    | HaloBounds
)


def results_json(results: Result | Iterable[Result]) -> str:
    fits = [results] if isinstance(results, Result) else results
    return to_json(document(results=[result.to_dict() for result in fits]))


def save_results(results: Result | Iterable[Result] | OtherResult, path: FilePath) -> None:
    """Write results in the form that their command prints with `--json`.

    Args:
        results: one fit or several; or one Reconstruction, CrossSectionBound, Comparison,
            Forecast, StudyResult, UpperLimit, Sensitivity or HaloBounds, whose `from_dict` reads
            the JSON again.
        path: the JSON file, which is replaced if it exists.
    """
    if isinstance(results, OtherResult):
        write_atomically(path, to_json(results.to_dict()))
        return
    fits = as_tuple(results)
    if others := [type(one).__name__ for one in fits if not isinstance(one, Result)]:
        kinds = ", ".join(kind.__name__ for kind in get_args(OtherResult))
        raise InputError(
            f"Cannot save this {others[0]}. Give a Result, a list of them, or one of: {kinds}."
        )
    write_atomically(path, results_json(fits))


def load_results(path: FilePath) -> list[Result]:
    """Read saved fits, which print and plot as they did.

    Args:
        path: a file from `save_results`, `wimpmass fit --json` or `wimpmass compare --json`.

    Returns:
        The fits. Their 1σ and 2σ intervals are as saved; other levels are interpolated.
    """
    stored = read_document(Path(path), "result file", ["results"])
    with refusing_damage(path):
        return _fits(stored)


@contextlib.contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    """Report as bad input what goes wrong in using the content of a saved file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"The file {path} is damaged ({error!r:.200}). Write it again.") from None


def _fits(stored: dict[str, Any]) -> list[Result]:
    return [Result.from_dict(entry) for entry in stored["results"]]


# Each kind of JSON is told by the first of these keys that it has.
_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "names": Comparison.from_dict,
    "results": _fits,
    "lower_bounds": CrossSectionBound.from_dict,
    "combined": Reconstruction.from_dict,
    "pairs": Forecast.from_dict,
    "rows": StudyResult.from_dict,
    "cross_sections": UpperLimit.from_dict,
    "bands": Sensitivity.from_dict,
    "limits": HaloBounds.from_dict,
    "figures": lambda stored: dict(stored["figures"]),
}


def load_saved(path: Path) -> Any:
    """Whatever we saved in a file or folder.

    A TOML file gives its experiments, and the paper's numbers a dict of its figures.
    """
    if path.is_dir():
        if (path / SUMMARY_FILE).exists():
            return load_study_result(path)
        held = [path / name for name in _MAIN_FILES if (path / name).exists()]
        if not held:
            raise InputError(f"{path} holds no finished study and no analysis.toml. {_WANTED}")
        path = held[0]
    if path.name == TOYS_FILE:
        return load_study_result(path.parent)
    if path.suffix.lower() == ".toml":
        is_study = "wimp" in TomlFile(path).content
        return (load_study(path) if is_study else load_analysis(path)).experiments
    try:
        stored = read_document(path, "result file", [])
    except InputError as error:
        raise InputError(f"{error} {_WANTED}") from None
    for key, read in _READERS.items():
        if key in stored:
            with refusing_damage(path):
                return read(stored)
    raise InputError(f"{path} holds nothing that can be drawn. {_WANTED}")

"""What a study returns: each toy's fit, and the figures that sum them up."""

from __future__ import annotations

import functools
import io
import json
import math
import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.atomic import write_atomically
from wimpmass._util.errors import InputError
from wimpmass._util.frames import data_frame
from wimpmass._util.jsonable import document, read_document, to_json
from wimpmass._util.tables import ShownAsTable, Table, format_interval, format_number
from wimpmass.inference.toy_batch import FIELDS
from wimpmass.methods.choice import METHODS

SUMMARY_FILE, TOYS_FILE = "study.json", "toys.npz"
# What a record holds of each nuisance parameter that is kept, after the `FIELDS`.
PARAMETER_FIELDS = ("true", "value", "error")


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else math.nan


def _moments(pulls: Floats) -> dict[str, float]:
    """Over the toys whose fit gave an error."""
    known = pulls[~np.isnan(pulls)]
    mean, width = (known.mean(), known.std(ddof=1)) if len(known) > 1 else (math.nan, math.nan)
    return {"toys": len(known), "mean": float(mean), "width": float(width)}


@dataclass(frozen=True, eq=False)
class StudyRow:
    """One method at one true mass. `variant` is its matching mode or calibration.

    `row["mass"]` gives a value for each toy; so do "lower", "upper", "lower_2sigma",
    "upper_2sigma", "chi2", "true_deviate" (by how many σ the true mass is rejected),
    "significance", "compatibility", "fell_back" (1 where `auto` chose the streams over the score)
    and "delta_m". For `auto`, `method` is the one that fitted most toys.
    A failed fit is NaN, and an empty interval has NaN ends.

    With `keep_parameters`, each of the `parameters` adds "NAME:true", "NAME:value", "NAME:error"
    and "NAME:pull", which is (value − true) / error.
    """

    method: str
    variant: str | None
    true_mass: float
    expected_events: float
    records: Floats = field(repr=False)
    parameters: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if missing := len(self._columns) - self.records.shape[1]:  # older formats lack the last
            padded = np.pad(self.records, ((0, 0), (0, missing)), constant_values=np.nan)
            object.__setattr__(self, "records", padded)

    @property
    def _columns(self) -> list[str]:
        return [*FIELDS, *(f"{name}:{key}" for name in self.parameters for key in PARAMETER_FIELDS)]

    @property
    def _keys(self) -> list[str]:
        return [*self._columns, "delta_m", *(f"{name}:pull" for name in self.parameters)]

    def __getitem__(self, name: str) -> Floats:
        if name == "delta_m":
            return self._delta_m()
        if name not in self._keys:
            raise KeyError(f"{name!r} is not one of {', '.join(self._keys)}.")
        if name.endswith(":pull"):
            true, value, error = (self[name.removesuffix("pull") + key] for key in PARAMETER_FIELDS)
            return np.asarray((value - true) / np.where(error > 0, error, np.nan))
        return self.records[:, self._columns.index(name)]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each toy."""
        return data_frame({key: self[key] for key in self._keys}).rename_axis("toy")

    @classmethod
    def from_summary(cls, summary: dict[str, Any], records: Floats | None = None) -> StudyRow:
        """A saved row. Without its toys' records it keeps the summary as it was saved."""
        variant = summary.get("matching") or summary.get("calibration")
        toys = np.empty((0, len(FIELDS))) if records is None else records
        row = cls(
            summary["method"],
            variant,
            summary["true_mass"],
            summary["expected_events"],
            toys,
            tuple(summary.get("pulls", ())),
        )
        if not len(toys):
            kept = {"median_significance": None} | summary
            for key in [
                key for key in kept if kept[key] is None and key.startswith(("median", "mean"))
            ]:
                is_open = "upper" in key and summary[key.replace("upper", "lower")] is not None
                kept[key] = math.inf if is_open else math.nan
            vars(row)["summary"] = kept
        return row

    @property
    def title(self) -> str:
        if all((chosen := self.summary.get("chosen", {"": 0})).values()):
            return " + ".join(f"{count} {method}" for method, count in chosen.items())
        return f"{self.method} ({self.variant})" if self.variant else self.method

    def _delta_m(self) -> Floats:
        """The paper's δm: the error of the estimate, in units of the interval on that side."""
        truth, mass = self.true_mass, self["mass"]
        side = np.where(mass > truth, 1.0, -1.0)
        near = np.where(mass > truth, self["lower"], self["upper"])
        far = np.where(mass > truth, self["lower_2sigma"], self["upper_2sigma"])
        with np.errstate(divide="ignore", invalid="ignore"):
            within, beyond = (mass - truth) / (mass - near), 1 + (near - truth) / (near - far)
        return np.asarray(side * np.where(side * (truth - near) > 0, within, beyond))

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """Medians are over the fits that gave a value. A failed fit counts as not covering."""
        toys, fitted = len(self.records), ~np.isnan(self["mass"])
        chi2 = self["chi2"][~np.isnan(self["chi2"])]
        summary: dict[str, Any] = {
            "method": self.method,
            METHODS[self.method].variant: self.variant,
            "true_mass": self.true_mass,
            "expected_events": self.expected_events,
            "toys": toys,
            "failed": toys - int(fitted.sum()),
            "empty": int((fitted & np.isnan(self["lower"])).sum()),
            "open": int(((self["lower"] == 0) | np.isinf(self["upper"])).sum()),
            **{f"median_{name}": _median(self[name]) for name in (*FIELDS[:5], "delta_m", "chi2")},
            "median_significance": _median(self["significance"]),
            "mean_chi2": float(chi2.mean()) if len(chi2) else math.nan,
        }
        if toys and not np.isnan(fell_back := self["fell_back"]).any():
            summary["chosen"] = {
                "score": int((fell_back == 0).sum()),
                "streams": int(fell_back.sum()),
            }
        for sigma, suffix in ((1, ""), (2, "_2sigma")):
            inside = (self[f"lower{suffix}"] <= self.true_mass) & (
                self.true_mass <= self[f"upper{suffix}"]
            )
            coverage = summary[f"coverage_{sigma}sigma"] = float(inside.mean())
            summary[f"coverage_{sigma}sigma_error"] = math.sqrt(coverage * (1 - coverage) / toys)
            accepted = fitted & ~(np.abs(self["true_deviate"]) > sigma)
            summary[f"p_value_coverage_{sigma}sigma"] = float(accepted.mean())
        if self.parameters:
            summary["pulls"] = {name: _moments(self[f"{name}:pull"]) for name in self.parameters}
        return summary


def column(rows: Sequence[StudyRow], key: str) -> Floats:
    """One entry of each row's summary."""
    return np.array([row.summary[key] for row in rows], float)


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(ShownAsTable):
    """What `study` returns: the precision, bias and coverage that its toys showed.

    Attributes:
        settings: the study's plan, as JSON.
        rows: one for each method and true mass. `row.summary` holds its medians and coverages, and
            `row["mass"]`, `row["lower"]` or `row["upper"]` an array in GeV with each toy's value.
        warnings: what limits the result, in words.
    """

    settings: dict[str, Any]
    rows: list[StudyRow]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The summary as strict JSON. A median upper end that is open is None."""
        rows = [row.summary for row in self.rows]
        return document(settings=self.settings, rows=rows, warnings=self.warnings)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> StudyResult:
        """The summary that `to_dict` or `wimpmass study --json` wrote. Its rows hold no toys."""
        rows = [StudyRow.from_summary(row) for row in stored["rows"]]
        return cls(stored["settings"], rows, stored["warnings"])

    def to_frame(self) -> Any:
        """A pandas DataFrame of the rows' summaries. `row.to_frame()` has each toy."""
        flat = [
            {k: v for k, v in row.summary.items() if not isinstance(v, dict)} for row in self.rows
        ]
        return data_frame(flat)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary and every toy's record, for `load_study_result`.

        Args:
            folder: where study.json and toys.npz go. It is made if need be.
        """
        toys = io.BytesIO()
        arrays: dict[str, Any] = {f"row{i}": row.records for i, row in enumerate(self.rows)}
        summary = to_json(self.to_dict())
        np.savez(toys, fields=np.array(FIELDS), summary=np.array(summary), **arrays)
        write_atomically(Path(folder) / TOYS_FILE, toys.getvalue())
        write_atomically(Path(folder) / SUMMARY_FILE, summary)

    def table(self) -> Table:
        """Each row's medians and coverages, with the warnings."""
        headers = [
            "true\nmass",
            "method",
            "median\nmass",
            "median 1σ\ninterval",
            "1σ coverage\n[%]",
        ]
        headers += ["2σ coverage\n[%]", "median\nδm", "mean\nχ²", "open / empty\n/ failed"]
        rows = [_table_row(row) for row in self.rows]
        if any(row[-1] for row in rows):
            headers.append("median\nsignificance")
        return Table(headers, [row[: len(headers)] for row in rows], self.warnings)

    def plot(self, path: Any = None) -> Any:
        """Draw the median estimates, the coverage, and δm at the heaviest mass.

        Args:
            path: a file to save it in: pdf, svg, eps, png or jpg.

        Returns:
            The matplotlib Figure. `draw` gives its panels one by one.
        """
        from wimpmass.plot.study_figure import plot_study

        return plot_study(self, path)


def _table_row(row: StudyRow) -> list[str]:
    s = row.summary
    ends = (s["median_lower"], s["median_upper"])
    return [
        f"{row.true_mass:g}",
        row.title,
        format_number(s["median_mass"]),
        "" if math.isnan(ends[0]) else format_interval(ends),
        *(
            f"{100 * s[key]:.1f} ± {100 * s[key + '_error']:.1f}"
            for key in ("coverage_1sigma", "coverage_2sigma")
        ),
        *("" if math.isnan(s[key]) else f"{s[key]:.2f}" for key in ("median_delta_m", "mean_chi2")),
        f"{s['open']} / {s['empty']} / {s['failed']}",
        "" if math.isnan(s["median_significance"]) else f"{s['median_significance']:.1f}σ",
    ]


def load_study_result(folder: str | os.PathLike[str]) -> StudyResult:
    """Read a saved study.

    Args:
        folder: one that `study(out=folder)` or `StudyResult.save` wrote.

    Returns:
        The StudyResult, with every toy's record.
    """
    folder = Path(os.path.expanduser(folder))
    stored = read_document(folder / SUMMARY_FILE, "study result", ("rows", "settings"))
    try:
        with (folder / TOYS_FILE).open("rb") as stream, np.load(stream) as toys:
            if "summary" in toys:  # it belongs to these toys, even if the other file is older
                stored = json.loads(str(toys["summary"]))
            rows = [
                StudyRow.from_summary(row, toys[f"row{index}"])
                for index, row in enumerate(stored["rows"])
            ]
        return StudyResult(stored["settings"], rows, stored["warnings"])
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The study result in {folder} is damaged ({error!r}). Run the study again there."
        ) from None

"""What a fit returns, and its table."""

from __future__ import annotations

import copy
import functools
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.frames import data_frame
from wimpmass._util.jsonable import jsonable
from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass._util.version import __version__
from wimpmass.detector.experiment import SETTINGS, Experiment
from wimpmass.inference.cross_section import CrossSection
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest, StoredTest, p_value_of
from wimpmass.inference.panels import Panel
from wimpmass.inference.scanning import Segment
from wimpmass.inference.significance import DISCOVERY
from wimpmass.physics.nuclei import describe_composition

POOR_FIT = 0.01  # the p-value below which there is no mass to quote
_ADVICE = {
    "suspect input": "suspect input: no mass to quote",
    "detectors in conflict": "detectors in conflict: no mass to quote",
    "poor fit": "poor fit: no mass to quote",
    "no signal": "no clear signal: no mass to quote",
    "unbounded": "unbounded: no mass to quote",
    "lower limit": "quote the lower limit only",
    "upper limit": "quote the upper limit only",
    "measurement": "quote this",
}
_REASON_WIDTH = 40
_ADDED_KEYS = ("significance", "significances", "compatibility", "verdict")

Value = TypeVar("Value")


def confidence_sigma(sigma: float | None, cl: float | None) -> float:
    """The level in Gaussian σ, from either `sigma` or a probability `cl`. The default is 1."""
    if cl is None:
        return check_number("sigma", 1 if sigma is None else sigma, above=0, at_most=8)
    if sigma is not None:
        raise InputError("Give either sigma or cl, not both.")
    if not 0 < check_number("cl", cl) < 1:
        raise InputError(f"cl is a probability between 0 and 1, such as 0.9, not {cl}.")
    return -NormalDist().inv_cdf((1 - cl) / 2)


def chi2_survival(chi2: Any, ndof: float) -> Any:
    from scipy.special import chdtrc

    return chdtrc(ndof, chi2)


def deviate_of_chi2(chi2: Any, ndof: float) -> Any:
    """The two-sided Gaussian deviate with the same p-value, up to 8σ."""
    from scipy.special import ndtri

    return -ndtri(np.maximum(chi2_survival(chi2, ndof), 1e-15) / 2)


class MassProfile(NamedTuple):
    """Masses in GeV, and the test statistic z in σ at each."""

    masses: Floats
    deviates: Floats

    def to_frame(self) -> Any:
        """A pandas DataFrame with the columns mass, deviate and p_value."""
        p_values = [p_value_of(deviate) for deviate in self.deviates]
        return data_frame({"mass": self.masses, "deviate": self.deviates, "p_value": p_values})


class Deferred(Generic[Value]):
    """A field that may be given a function instead, which makes its value when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: object = None) -> Value:
        if result is None:
            raise AttributeError(self._name)  # so the field has no default
        if callable(value := vars(result)[self._name]):
            value = vars(result)[self._name] = value()
        return cast(Value, value)

    def __set__(self, result: object, value: Value | Callable[[], Value]) -> None:
        vars(result)[self._name] = value


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A mass in GeV, and all that is needed to judge it.

    Attributes:
        method: the method's name.
        mass: the estimate. At a limit of the search it comes with a warning and an open end.
        test: the test of each mass, from which intervals and p-values follow.
        settings: the options that the fit used, `max_speed` among them if one was assumed.
        panels: the data behind its plots.
        warnings: what to know before quoting it.
        chi2, ndof, goodness_of_fit: how well one WIMP explains all detectors, and its p-value.
        significance: of the signal in σ, against the declared backgrounds alone and allowing for
            the search over masses and halos. None if no background is declared.
        compatibility: the p-value that one halo explains all detectors, at the mass where that is
            likeliest. None for a method other than the streams.
        detectors: for each, its settings, the window used, and the events used and cut.
        parameters: each nuisance parameter's value and error.
        estimators: the moment method's single estimators, each with its mass and error.
        trace: the steps of the moment method's matching loop.
        details: whatever else the method reports.
        inputs: the SHA-256 of each file that the analysis was read from.
        version: of the package that made it.
    """

    method: str
    mass: float
    test: MassTest
    settings: dict[str, Any]
    detectors: Deferred[list[dict[str, Any]]] = Deferred()
    panels: Deferred[tuple[Panel, ...]] = Deferred()
    warnings: list[str] = field(default_factory=list)
    chi2: float | None = None
    ndof: int | None = None
    goodness_of_fit: float | None = None
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    estimators: dict[str, dict[str, float | None]] = field(default_factory=dict)
    trace: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    version: str = __version__
    significance: float | None = None
    _accepted: dict[float, list[Segment]] = field(default_factory=dict)
    _absent_keys: tuple[str, ...] = ()  # a file from before they existed is written back as it was
    _cross_section: Callable[[], CrossSection] | None = None  # studies never ask for it
    _significances: Callable[[], dict[str, float | None]] = dict
    compatibility: float | None = None

    @property
    def title(self) -> str:
        """The method with its main option, such as "conditional (exact)"."""
        option = self.settings.get("matching") or self.settings.get("calibration")
        return f"{self.method} ({option})" if option else self.method

    @property
    def verdict(self) -> str:
        """What the data amount to.

        One of "measurement", "upper limit", "lower limit", "unbounded", "no signal", "detectors in
        conflict", "poor fit" and "suspect input".
        """
        if self.details.get("suspect_input"):
            return "suspect input"
        if self.compatibility is not None and self.compatibility < POOR_FIT:
            return "detectors in conflict"
        if self.significance is not None and self.significance < DISCOVERY:
            return "no signal"
        if (interval := self.interval(1) or self.interval(2)) is None:
            return "detectors in conflict"
        if self.goodness_of_fit is not None and self.goodness_of_fit < POOR_FIT:
            return "poor fit"
        if interval[0] == 0:
            return "unbounded" if interval[1] == math.inf else "upper limit"
        return "lower limit" if interval[1] == math.inf else "measurement"

    @property
    def advice(self) -> str:
        """What of this result can be quoted, by its verdict."""
        advice = _ADVICE[self.verdict]
        if advice.startswith("quote") and self.interval(1) is None:
            return "quote the 2σ interval only"
        is_moved = self.details.get("speed_bound", {}).get("ruled_out_estimate")
        if self.verdict == "measurement" and (is_moved or is_at_limit(self)):
            return "quote the interval only"
        return advice

    @functools.cached_property
    def significances(self) -> dict[str, float | None]:
        """By name, each detector's significance in σ against its own backgrounds.

        It is None for a detector that declares none, and 0 for one whose background is unknown.
        """
        return self._significances()

    def accepted(self, sigma: float | None = None, *, cl: float | None = None) -> list[Segment]:
        """Every segment of accepted masses: one as a rule, none if the detectors disagree.

        Args:
            sigma: the confidence level in Gaussian σ; by default 1.
            cl: the same as a probability, such as 0.9.

        Returns:
            Pairs of masses in GeV, in increasing order. An open end is 0.0 or inf.
        """
        level = confidence_sigma(sigma, cl)
        if level not in self._accepted:
            self._accepted[level] = self.test.accepted(level)
        return list(self._accepted[level])

    def interval(self, sigma: float | None = None, *, cl: float | None = None) -> Segment | None:
        """The confidence interval of the mass, from the least accepted one to the greatest.

        Args:
            sigma: the confidence level in Gaussian σ; by default 1.
            cl: the same as a probability, such as 0.9.

        Returns:
            Its ends in GeV, 0.0 or inf if open; or None if no mass is accepted.
        """
        segments = self.accepted(sigma, cl=cl)
        return (segments[0][0], segments[-1][1]) if segments else None

    def p_value(self, mass: Any) -> Any:
        """How well a mass agrees with the data.

        Args:
            mass: in GeV, or an array of them.

        Returns:
            The two-sided p-value, or an array. It is 1 where the data cannot test the mass.
        """
        if np.iterable(mass) and not isinstance(mass, str):
            return np.array([self.p_value(one) for one in mass])
        return p_value_of(self.test.deviate(check_number("mass", mass, above=0)))

    @functools.cached_property
    def profile(self) -> MassProfile:
        """Masses in GeV, dense around the intervals, and the test statistic z in σ at each."""
        if (scanned := self.test.scanned()) is not None:
            return MassProfile(*scanned)
        limits = self.test.mass_range
        ends = [end for s in REPORTED_SIGMAS for segment in self.accepted(s) for end in segment]
        jumps = np.outer(self.test.jumps, [1 - 1e-6, 1 + 1e-6]).ravel()
        marks = np.clip([self.mass, *ends, *jumps], *limits)
        grids = [marks, np.geomspace(*limits, 19), np.geomspace(*self.mass_span, 61)]
        masses = np.unique(np.concatenate(grids))
        return MassProfile(masses, np.array([self.test.deviate(float(mass)) for mass in masses]))

    @functools.cached_property
    def cross_section(self) -> CrossSection | None:
        """For `fixed-halo` with exposures: its `value` in cm², `interval()` and `region()`."""
        return None if self._cross_section is None else self._cross_section()

    @property
    def mass_span(self) -> Segment:
        """The range of masses worth looking at: the 2σ interval with a margin."""
        low, high = self.interval(2) or (0.0, math.inf)
        first, last = self.test.mass_range
        # Far from the nuclear masses nothing changes any more, so an open end is cut short.
        low = low or min(max(first, min(1.0, high / 10)), self.mass)
        high = high if high < math.inf else min(last, max(3e3, low * 10))
        margin = max((high / low) ** 0.3, 1 + 1e-6)
        return max(first, low / margin), min(last, high * margin)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: an open upper end is None. `from_dict` reverses it."""
        masses, deviates = self.profile
        content = {
            "method": self.method,
            "mass": self.mass,
            "intervals": [self._interval_entry(sigma) for sigma in REPORTED_SIGMAS],
            **{key: getattr(self, key) for key in _STORED_AS_THEY_ARE},
            "profile": {"mass": masses, "deviate": deviates},
            "panels": self.panels,
        }
        content |= {key: getattr(self, key) for key in _ADDED_KEYS if key not in self._absent_keys}
        if self.cross_section is not None:
            content["cross_section"] = self.cross_section.to_dict()
        return dict(jsonable(content))

    def _interval_entry(self, sigma: int) -> dict[str, Any]:
        lower, upper = self.interval(sigma) or (None, None)
        return {"sigma": sigma, "lower": lower, "upper": upper, "accepted": self.accepted(sigma)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Result:
        """The result that `to_dict` stored."""
        intervals = {
            entry["sigma"]: [(low, high or math.inf) for low, high in entry["accepted"]]
            for entry in stored["intervals"]
        }
        masses, deviates = (np.array(stored["profile"][key], float) for key in ("mass", "deviate"))
        region = stored.get("cross_section")
        return cls(
            method=stored["method"],
            mass=stored["mass"],
            test=StoredTest(masses, deviates, intervals),
            panels=tuple(Panel.from_dict(panel) for panel in stored["panels"]),
            significance=stored.get("significance"),
            compatibility=stored.get("compatibility"),
            _significances=functools.partial(dict, stored.get("significances", {})),
            _absent_keys=tuple(key for key in _ADDED_KEYS if key not in stored),
            _cross_section=region and functools.partial(copy.copy, CrossSection.from_dict(region)),
            **{key: stored[key] for key in _STORED_AS_THEY_ARE},
        )

    def plot(self, path: Any = None) -> Any:
        """Draw the spectra, their agreement and the profile.

        Args:
            path: a file to save the figure to, such as "fit.pdf".

        Returns:
            The matplotlib figure.
        """
        from wimpmass.plot.fit_figure import plot_results

        return plot_results([self], path)

    def __repr__(self) -> str:
        return results_table([self]).text()

    def _repr_html_(self) -> str:
        return results_table([self]).html()


_STORED_AS_THEY_ARE = (
    "warnings",
    "chi2",
    "ndof",
    "goodness_of_fit",
    "parameters",
    "detectors",
    "estimators",
    "trace",
    "details",
    "settings",
    "inputs",
    "version",
)


def describe_experiment(experiment: Experiment) -> dict[str, Any]:
    """An experiment's target and settings as JSON. Tables and functions are named, not stored."""
    settings = {key: getattr(experiment, key) for key in SETTINGS if key != "notes"}
    for key in ("quenching", "response"):  # older checkpoints must keep their description
        if settings[key] is None:
            del settings[key]
    if not experiment.resolution_uncertainty:
        del settings["resolution_uncertainty"]
    described = dict(jsonable({"target": experiment.target.name, **settings}))
    for background in described["background"]:
        if background["variations"] is None:
            del background["variations"]
    return described


def p_value_of_fit(result: Result) -> float | None:
    """The compatibility where there is one, since it is the sharper test; else the fit's p."""
    return result.goodness_of_fit if result.compatibility is None else result.compatibility


def is_at_limit(result: Result) -> bool:
    low, high = result.test.mass_range
    return not low * 1.001 < result.mass < high / 1.001


def results_table(results: Sequence[Result], quote: Result | None = None) -> Table:
    """Fits of the same detectors side by side, with one marked as the one to quote."""
    rows = [["verdict", *(r.verdict if quote in (None, r) else "" for r in results)]]
    rows.append(["mass [GeV]", *(format_number(r.mass) for r in results)])
    for sigma in REPORTED_SIGMAS:
        rows.append([f"{sigma}σ interval", *(format_interval(r.interval(sigma)) for r in results)])
    rows.append(["assumed speeds", *map(_describe_bound, results)])
    sections = [r.cross_section for r in results]
    rows.append(["cross section [cm²]", *(format_number(s.value) if s else "" for s in sections)])
    for sigma in REPORTED_SIGMAS:
        cells = (format_interval(s.interval(sigma)) if s else "" for s in sections)
        rows.append([f"  {sigma}σ interval", *cells])
    rows.append(["compatibility, p", *(format_number(r.compatibility, 2) for r in results)])
    rows.append(["χ² / ndof", *(f"{r.chi2:.2f} / {r.ndof}" if r.ndof else "" for r in results)])
    rows.append(["goodness of fit, p", *(format_number(r.goodness_of_fit, 2) for r in results)])
    rows.append(["significance", *(_in_sigma(r.significance) for r in results)])
    for detectors in zip(*(r.detectors for r in results), strict=True):
        name = detectors[0]["name"]
        rows.append([name, *map(_describe_window, detectors)])
        if len(results[0].detectors) > 1:
            rows.append(
                ["  significance", *(_in_sigma(r.significances.get(name)) for r in results)]
            )
        if len(shares := detectors[0].get("composition", {})) > 1:
            rows.append(["  by mass", *[describe_composition(shares)] * len(results)])
    for name in dict.fromkeys(name for r in results for name in r.parameters):
        rows.append([name, *(_with_error(r.parameters.get(name), "value") for r in results)])
    for name in dict.fromkeys(name for r in results for name in r.estimators):
        rows.append([f"mass from {name}", *(_with_error(r.estimators.get(name)) for r in results)])
    reasons = (textwrap.fill(r.details.get("choice", ""), _REASON_WIDTH) for r in results)
    rows.append(["chosen because", *reasons])
    headers = [r.title + (f"\n← {r.advice}" if r is quote else "") for r in results]
    notes = dict.fromkeys(warning for r in results for warning in r.warnings)
    return Table(["", *headers], [row for row in rows if any(row[1:])], list(notes))


def _in_sigma(significance: float | None) -> str:
    return "" if significance is None else f"{significance:.1f}σ"


def _describe_bound(result: Result) -> str:
    if (bound := result.details.get("speed_bound")) is None:
        speed = result.settings.get("max_speed")
        return f"≤ {speed:g} km/s" if speed else ""
    low, high = bound["allowed"]
    limits = [f"≥ {format_number(low)}"] * bool(low) + [f"≤ {format_number(high)}"] * bool(high)
    masses = f", so mass {' and '.join(limits)}" if limits else ""
    return f"≤ {bound['max_speed']:g} km/s{masses}"


def _describe_window(detector: dict[str, Any]) -> str:
    low, high = detector["window"]
    window = f"{_rounded(low)}–{_rounded(high or math.inf)} {detector.get('energy_unit', 'keV')}"
    events = detector["events_used"]
    return f"{events} event{'s' * (events != 1)}, {window}"


def _rounded(end: float) -> str:
    text = format_number(end)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def _with_error(entry: dict[str, Any] | None, key: str = "mass") -> str:
    if entry is None:
        return ""
    if entry[key] is None:
        return "no solution"
    if "intervals" in entry:
        stretches = (
            f"{format_number(-math.inf if low is None else low)} to "
            f"{format_number(math.inf if high is None else high)}"
            for low, high in entry["intervals"][0]["accepted"]
        )
        return f"{format_number(entry[key])} (1σ: {', '.join(stretches) or 'none'})"
    value, error = entry[key], entry["error"]
    if error is None:
        return format_number(value)
    if 1e-3 <= error < 1e5 and abs(value) < 1e6:  # both to the same decimal place
        places = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{format_number(value)} ± {format_number(error, 2)}"

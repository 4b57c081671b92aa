"""What a reconstruction returns, and its table."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.jsonable import document
from wimpmass._util.tables import ShownAsTable, Table, format_interval, format_number
from wimpmass.inference.result import Result, chi2_survival
from wimpmass.inference.scanning import Segment
from wimpmass.reconstruction.estimates import Estimate

NOTABLE_SHARE = 0.01  # of WIMPs beyond the highest speed
_PER_THOUSAND = 1e3


@dataclass(frozen=True, eq=False)
class SpeedDistribution:
    """The WIMPs faster than `edges[0]`, normalised to one, as some detectors see them.

    Attributes:
        edges, f1: bins in km/s, and the mean of f₁ over each in s/km.
        speeds, eta: a grid in km/s, and η on it in s/km.
        orders, moments: the powers n, and ⟨vⁿ⟩ in (km/s)ⁿ.
        share_beyond: the least share of WIMPs faster than `edges[-1]`. With the bins it makes one.
        cross_section, coupling: σ_p in cm² and |f_p| in GeV⁻², if these WIMPs make up the whole
            density. None without an exposure.
        chi2, ndof: how well the fitted η describes the spectra.
    """

    events: int
    edges: Floats
    f1: Estimate
    speeds: Floats
    eta: Estimate
    orders: tuple[float, ...]
    moments: Estimate
    share_beyond: Estimate
    cross_section: Estimate | None
    coupling: Estimate | None
    chi2: float
    ndof: int

    @property
    def lower_bound(self) -> bool:
        """Whether unseen WIMPs, slow or fast, make the cross section and coupling lower bounds."""
        return bool(self.edges[0] > 0 or self.share_beyond.value > NOTABLE_SHARE)

    @property
    def goodness_of_fit(self) -> float | None:
        return float(chi2_survival(self.chi2, self.ndof)) if self.ndof > 0 else None

    def _content(self) -> dict[str, Any]:
        # The band is a smooth function of a few numbers; its covariance would fill the file.
        band = {key: getattr(self.eta, key) for key in ("value", "lower", "upper")}
        derived = {"lower_bound": self.lower_bound, "goodness_of_fit": self.goodness_of_fit}
        return vars(self) | {"eta": band} | derived

    @classmethod
    def _from_content(cls, stored: dict[str, Any]) -> SpeedDistribution:
        estimates = ("f1", "eta", "moments", "share_beyond", "cross_section", "coupling")
        fields = {key: stored[key] for key in ("events", "chi2", "ndof")}
        fields |= {key: stored[key] and _estimate(stored[key]) for key in estimates}
        return cls(
            **fields,
            edges=np.array(stored["edges"], float),
            speeds=np.array(stored["speeds"], float),
            orders=tuple(stored["orders"]),
        )


def _estimate(stored: dict[str, Any]) -> Estimate:
    """JSON has None for an open end and for an infinite variance, and no covariance of η."""

    def numbers(key: str, missing: float) -> Any:
        if key not in stored:
            return math.nan
        values = np.nan_to_num(np.array(stored[key], float), nan=missing)
        return values if values.ndim else float(values)

    ends = numbers("lower", -math.inf), numbers("upper", math.inf)
    variances = (numbers(key, math.inf) for key in ("covariance", "covariance_at_fixed_mass"))
    return Estimate(numbers("value", math.nan), *ends, *variances)


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction(ShownAsTable):
    """The speed distribution and the coupling, from all detectors together and from each alone.

    Attributes:
        mass, mass_interval: GeV. The 1σ interval whose ends enter every error.
        combined: the SpeedDistribution from all detectors together.
        detectors: one for each detector with enough events, by name. Each is normalised over its
            own speeds.
        warnings: what limits the result, in words.
        settings: the options of `reconstruct`.
        experiments: the detectors' settings.
        mass_fit: the fit that gave the mass, if one did.
        inputs: the SHA-256 of each file that the analysis was read from.
    """

    mass: float
    mass_interval: Segment
    combined: SpeedDistribution
    detectors: dict[str, SpeedDistribution]
    warnings: list[str]
    settings: dict[str, Any]
    experiments: list[dict[str, Any]]
    mass_fit: Result | None = None
    inputs: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: an open upper end or an infinite variance is None."""
        fit = self.mass_fit
        return document(
            mass=self.mass,
            mass_interval=self.mass_interval,
            mass_fit=fit and {"method": fit.method, "settings": fit.settings},
            combined=self.combined._content(),
            detectors={name: found._content() for name, found in self.detectors.items()},
            warnings=self.warnings,
            settings=self.settings,
            experiments=self.experiments,
            inputs=self.inputs,
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Reconstruction:
        """What `to_dict` or `wimpmass reconstruct --json` wrote, without `mass_fit`."""
        combined, read = stored["combined"], SpeedDistribution._from_content
        whole, (low, high) = read(combined), stored["mass_interval"]
        return cls(
            mass=stored["mass"],
            mass_interval=(low, high or math.inf),
            combined=whole,
            detectors={
                n: whole if d == combined else read(d) for n, d in stored["detectors"].items()
            },
            **{key: stored[key] for key in ("warnings", "settings", "experiments", "inputs")},
        )

    def table(self) -> Table:
        """The coupling, the moments and f₁ with their 1σ intervals, and the warnings."""
        return _table(self)

    def plot(self, path: Any = None) -> Any:
        """Draw the speed distribution f₁ and the mean inverse speed η.

        Args:
            path: a file to save it in: pdf, svg, eps, png or jpg.

        Returns:
            The matplotlib Figure. `draw` gives its panels one by one.
        """
        from wimpmass.plot.halo_figure import plot_reconstruction

        return plot_reconstruction(self, path)


def _table(reconstruction: Reconstruction) -> Table:
    """The combination beside each detector, then the combination's f₁. Intervals are 1σ."""
    combined = reconstruction.combined
    others = {name: d for name, d in reconstruction.detectors.items() if d is not combined}
    first = "combined" if others or len(reconstruction.detectors) != 1 else ""
    columns = [_column(found) for found in (combined, *others.values())]
    rows = [["mass [GeV]", _with_interval(reconstruction.mass, *reconstruction.mass_interval)]]
    if speed := reconstruction.settings.get("max_speed"):
        rows.append(["assumed speeds", f"≤ {speed:g} km/s"])
    if combined.cross_section is not None:
        rows.append(["density [GeV/cm³]", f"{reconstruction.settings['density']:g}"])
    rows += [[name, *(column[name] for column in columns)] for name in columns[0]]
    for index, (low, high) in enumerate(itertools.pairwise(combined.edges)):
        name = f"f₁, {_speeds(low, high)} km/s [10⁻³ s/km]"
        rows.append([name, _element(combined.f1, index, _PER_THOUSAND)])
    headers = ["", first or next(iter(reconstruction.detectors)), *others]
    padded = [row + [""] * (len(headers) - len(row)) for row in rows if any(row[1:])]
    return Table(headers, padded, reconstruction.warnings)


def _column(found: SpeedDistribution) -> dict[str, str]:
    cells = {"events": str(found.events), "speeds [km/s]": _speeds(*found.edges[[0, -1]])}
    for name, strength in (("σ_p [cm²]", found.cross_section), ("|f_p| [GeV⁻²]", found.coupling)):
        cells[name] = "≥ " * found.lower_bound + _number(strength) if strength else ""
    for index, order in enumerate(found.orders):
        name = "⟨v⟩ [km/s]" if order == 1 else f"⟨v^{order:g}⟩ [(km/s)^{order:g}]"
        cells[name] = _element(found.moments, index)
    cells["least share of faster WIMPs [%]"] = _number(found.share_beyond, 100)
    cells["goodness of fit, p"] = format_number(found.goodness_of_fit, 2)
    return cells


def _speeds(low: float, high: float) -> str:
    return f"{format_number(low)}–{format_number(high)}"


def _number(estimate: Estimate, unit: float = 1.0) -> str:
    return _with_interval(unit * estimate.value, unit * estimate.lower, unit * estimate.upper)


def _element(estimate: Estimate, index: int, unit: float = 1.0) -> str:
    parts = (estimate.value, estimate.lower, estimate.upper)
    return _with_interval(*(unit * float(part[index]) for part in parts))


def _with_interval(value: float, lower: float, upper: float) -> str:
    if upper - lower <= 1e-9 * abs(value):
        return format_number(value)
    if upper == math.inf or lower > 0:
        return f"{format_number(value)} ({format_interval((lower, upper))})"
    return f"{format_number(value)} ({format_number(lower)} – {format_number(upper)})"

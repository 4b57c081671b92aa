"""What a reconstruction returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.jsonable import document
from wimpmass._util.tables import ShownAsTable, Table
from wimpmass.inference.result import Result, chi2_survival
from wimpmass.inference.scanning import Segment
from wimpmass.reconstruction.report import reconstruction_table
from wimpmass.reconstruction.uncertainty import Estimate

NOTABLE_SHARE = 0.01  # of WIMPs beyond the highest speed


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
        return reconstruction_table(self)

    def plot(self, path: Any = None) -> Any:
        """Draw the speed distribution f₁ and the mean inverse speed η.

        Args:
            path: a file to save it in: pdf, svg, eps, png or jpg.

        Returns:
            The matplotlib Figure. `draw` gives its panels one by one.
        """
        from wimpmass.plot.halo_figure import plot_reconstruction

        return plot_reconstruction(self, path)

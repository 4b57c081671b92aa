"""A reconstruction as a table."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass.reconstruction.uncertainty import Estimate

if TYPE_CHECKING:
    from wimpmass.reconstruction.result import Reconstruction, SpeedDistribution

_PER_THOUSAND = 1e3


def reconstruction_table(reconstruction: Reconstruction) -> Table:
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

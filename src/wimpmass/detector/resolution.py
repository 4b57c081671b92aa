"""A detector's Gaussian energy resolution: σ in keV as a function of the true energy."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_number, is_single_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.curves import ArrayFunction, Curve, as_curve, evaluate


@dataclass(frozen=True)
class ResolutionModel:
    """σ² = constant² + sqrt² Q + linear² Q², with σ and the energy Q in keV (or both in keVee).

    Args:
        constant: the noise, in keV.
        sqrt: the statistical term, in √keV.
        linear: the share of the energy.
    """

    constant: float = 0.0
    sqrt: float = 0.0
    linear: float = 0.0

    def __post_init__(self) -> None:
        for term, unit in {"constant": "keV", "sqrt": "keV**(1/2)", "linear": ""}.items():
            what = f"The resolution's {term} term"
            value = check_number(what, getattr(self, term), at_least=0, unit=unit)
            object.__setattr__(self, term, value)

    def __call__(self, energy: Floats) -> Floats:
        return np.sqrt(self.constant**2 + self.sqrt**2 * energy + (self.linear * energy) ** 2)


Resolution = float | Curve | ArrayFunction | None


def check_resolution(value: Any) -> Resolution:
    """The resolution in its stored form; a perfect one becomes None."""
    if value is None or (isinstance(value, ResolutionModel) and value == ResolutionModel()):
        return None
    if is_single_number(value):
        return check_number("resolution", value, at_least=0, unit="keV") or None
    if callable(value) and not isinstance(value, Curve):
        return value
    table = as_curve(value, "The resolution", unit="keV")
    resolution_values(table, table.x)
    return table


def widened(resolution: Resolution, factor: float) -> Resolution:
    """Its σ times a factor."""
    if isinstance(resolution, Curve):
        return Curve(resolution.x, factor * resolution.y)
    if callable(resolution):
        return functools.partial(_times, resolution, factor)
    return resolution and factor * resolution


def _times(resolution: Resolution, factor: float, energies: Floats) -> Floats:
    return factor * resolution_values(resolution, energies)


def resolution_values(resolution: Resolution, energies: ArrayLike) -> Floats:
    """σ in keV at true energies in keV."""
    if not callable(resolution):
        return np.full(np.shape(energies), resolution or 0.0)
    widths = evaluate(resolution, energies, "The resolution", unit="keV")
    if (widths < 0).any():
        raise InputError(
            f"The resolution is {widths.min():g} keV somewhere. It cannot be negative."
        )
    return widths

"""Backgrounds given as rates, and what a detector makes of any source of nuclear recoils."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_flag, check_number, is_single_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background, BackgroundSource, RateSpectrum, needed_rows
from wimpmass.detector.experiment import Experiment, at_resolution
from wimpmass.detector.smearing import visible_recoils
from wimpmass.detector.spectra import (
    Spectrum,
    measured_spectrum,
    unscaled_spectrum,
    unscaled_window,
)
from wimpmass.detector.variations import OF_RESOLUTION, Variations
from wimpmass.physics.curves import Curve, as_curve, evaluate
from wimpmass.physics.nuclei import Nucleus
from wimpmass.physics.quadrature import around_steps

_DRU = "1/(keV*kg*day)"
_MARGIN = 1.1  # on a range of energies, beyond the reach of the resolution


@dataclass(frozen=True)
class BackgroundRate(BackgroundSource):
    """A background given as a rate, so that its events grow with the detector's exposure.

    Args:
        rate: events per keV, kg and day (dru): a number, a table against keV (zero outside its
            range) or a function. One event per keV, tonne and year is 1/365,250 dru.
        uncertainty: the rate's relative σ, as a fraction, or "free" to leave it to the fit.
        scale: in keV. It makes a number the rate at zero energy of the spectrum exp(−E/scale).
        in_window: the number counts all events in the window, per kg and day.
        before_efficiency: the rate is that of nuclear recoils in true energy, which go through the
            detector's efficiency, quenching and resolution. By default it is the rate that
            remains after all those and all cuts, in measured energy.
        name: that of the fit's parameter. Detectors share the backgrounds of one name.

    Example:
        >>> leakage = wm.BackgroundRate(1e-3 / 365_250, uncertainty=0.1)  # 0.001 per keV t yr
        >>> xenon = wm.Experiment("Xe", q_min=5, q_max=45, exposure=7.305e7, background=leakage)
        >>> xenon.background[0].expected, xenon.replace(exposure=3.6525e8).background[0].expected
        (8.0, 40.0)
    """

    rate: Any
    _: KW_ONLY
    uncertainty: Any = 0.0
    scale: float | None = None
    in_window: bool = False
    before_efficiency: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        self._check_shared_fields()
        for flag in ("in_window", "before_efficiency"):
            store(flag, check_flag(flag, getattr(self, flag)))
        if self.in_window and self.before_efficiency:
            raise InputError(
                "A rate for the whole window counts measured events, so it cannot be "
                "before_efficiency. Give it per keV."
            )
        if is_single_number(self.rate):
            unit = "1/(kg*day)" if self.in_window else _DRU
            store("rate", check_number("A background's rate", self.rate, above=0, unit=unit))
        elif self.in_window or self.scale is not None:
            raise InputError("`in_window` and `scale` go with a rate that is one number.")
        elif isinstance(self.rate, Curve) or not callable(self.rate):
            store("rate", as_curve(self.rate, "A background's rate", outside="zero", unit=_DRU))
        if self.scale is not None:
            store("scale", check_number("A background's scale", self.scale, above=0, unit="keV"))

    def _rates(self, energies: Floats) -> Floats:
        if not callable(self.rate):
            return np.asarray(self.rate * np.exp(-energies / (self.scale or math.inf)))
        # `Background.table` has refused more than a slight dip below zero.
        return np.maximum(evaluate(self.rate, energies, "A background's rate", unit=_DRU), 0.0)

    def _spectrum_in(self, experiment: Experiment) -> RateSpectrum:
        shape = "exponential" if self.scale else self.rate if callable(self.rate) else "flat"
        plain = Background(1.0, shape, scale=self.scale)
        if self.before_efficiency:
            corners = _corners(plain, *_recoils_in_reach(experiment))
            spectrum = detected_recoils(
                experiment, lambda _, recoils: self._rates(recoils), corners
            )
            if not spectrum.total and isinstance(shape, Curve):
                raise InputError(
                    "A background's table gives no events here. Check its energy unit."
                )
            return spectrum
        table = plain.table(experiment.q_min, experiment.q_max)
        return RateSpectrum(
            table.x, self.rate * table.y if self.in_window else self._rates(table.x)
        )


def _recoils_in_reach(experiment: Experiment) -> tuple[float, float]:
    """The true energies beyond which no recoil is measured in the window, at any energy scale."""
    ends = np.array(visible_recoils(experiment.smearing, *unscaled_window(experiment)))
    recoils = np.array([one.recoils(ends) for one in experiment.energy_maps.values()] or [ends])
    return float(recoils.min() / _MARGIN), float(recoils.max() * _MARGIN)


def _corners(background: Background, low: float, high: float) -> Floats:
    """Energies between which its shape is smooth, up to its end or to `high`."""
    if background.scale:
        return np.minimum(np.geomspace(1e-4, 1, 25) * background.upper_end(0, math.inf), high)
    table = background.table(low, high)
    rows = (
        table.x if isinstance(background.shape, Curve) else table.x[needed_rows(table.x, table.y)]
    )
    return np.append(rows, around_steps(rows[[0, -1]]))


def detected_recoils(
    experiment: Experiment, rates: Callable[[Nucleus, Floats], Floats], corners: ArrayLike
) -> RateSpectrum:
    """`measured_spectrum`, with what it takes to follow the detector's uncertainties."""
    spectrum = _at_declared_resolution(experiment, rates, corners)
    if experiment.resolution_uncertainty and spectrum.total:
        down, up = (
            RateSpectrum(*measured_spectrum(at_resolution(experiment, alpha), rates, corners))
            for alpha in (-1, 1)
        )
        nominal, narrow, wide = (
            Curve(one.x, one.y * bool(one.total) / spectrum.total, outside="zero")
            for one in (spectrum, down, up)
        )
        spectrum.by_resolution = Variations.of(nominal, {OF_RESOLUTION: (narrow, wide)})
    return spectrum


def _at_declared_resolution(
    experiment: Experiment, rates: Callable[[Nucleus, Floats], Floats], corners: ArrayLike
) -> RateSpectrum:
    nominal = measured_spectrum(experiment, rates, corners)
    if not (
        experiment.exposure_uncertainty
        or experiment.efficiency_uncertainty
        or experiment.energy_scale_uncertainty
    ):
        return RateSpectrum(*nominal)

    def spectrum_in(detector: Experiment, shift: float, grid: Floats | None) -> Spectrum:
        return measured_spectrum(detector, rates, corners, efficiency_shift=shift, grid=grid)

    unscaled = unscaled_spectrum(experiment, spectrum_in)
    return RateSpectrum(*nominal, unscaled if unscaled.rates.any() else None)

"""Neutrinos as a background: one flux, seen by every detector."""

from __future__ import annotations

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError, suggestion
from wimpmass._util.quantities import ANY_UNIT
from wimpmass.detector.background import Background, BackgroundSource, RateSpectrum
from wimpmass.detector.background_rate import detected_recoils
from wimpmass.detector.experiment import Experiment
from wimpmass.physics.curves import as_curve
from wimpmass.physics.neutrinos import (
    SOURCES,
    Lines,
    built_in_spectrum,
    continuum,
    neutrino_rates,
    recoil_ends,
    standard_name,
)
from wimpmass.physics.nuclei import Nucleus

_KEV_PER_MEV = 1e3
# In MeV. The mean of pp lies above it, and that of any source below if MeV are taken for keV.
_LEAST_MEAN_ENERGY = 0.2


@dataclass(frozen=True)
class Neutrinos(BackgroundSource):
    """The nuclear recoils from one source of neutrinos, as a detector's background.

    They go through the detector's form factor, efficiency, quenching and resolution, and grow with
    its exposure. The flux is one parameter of a fit, shared by all detectors that declare it.

    Args:
        source: "8B", "hep", "pp", "pep", "7Be" or "CNO" from the Sun, "DSNB" (diffuse supernova),
            "atmospheric", or any other name with your own `spectrum` and `flux`.
        flux: of all flavours and energies, per cm² and second; by default the source's.
        uncertainty: the flux's relative σ, as a fraction, or "free"; by default the source's.
        spectrum: a table of the flux per energy against the neutrino's energy in keV, in any
            normalisation, and zero outside its range.
        name: that of the fit's parameter, by default `neutrinos_SOURCE`. A name that no other
            detector uses gives this detector a parameter of its own.

    Example:
        >>> sun = [wm.Neutrinos("8B"), wm.Neutrinos("hep")]
        >>> xenon = wm.Experiment("Xe", q_min=1, q_max=50, exposure=365_250, background=sun)
        >>> [round(one.expected) for one in xenon.background]  # in a tonne-year
        [90, 1]
    """

    source: str
    _: KW_ONLY
    flux: Any = None
    uncertainty: Any = None
    spectrum: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        if not (isinstance(self.source, str) and self.source):
            raise InputError(f"A source of neutrinos is a name such as '8B', not {self.source!r}.")
        store("source", standard_name(self.source))
        known = SOURCES.get(self.source)
        if known is None and (self.spectrum is None or self.flux is None):
            raise InputError(
                f"Unknown source of neutrinos {self.source!r}. {suggestion(self.source, SOURCES)} "
                "A source of your own needs its `spectrum` and its `flux`."
            )
        flux = known.flux if known and self.flux is None else self.flux
        store("flux", check_number("The neutrinos' flux", flux, above=0, unit="1/(cm**2*s)"))
        if self.uncertainty is None:
            store("uncertainty", known.uncertainty if known else 0.0)
        self._check_shared_fields()
        if self.spectrum is not None:
            what = "The neutrinos' spectrum"
            store("spectrum", as_curve(self.spectrum, what, outside="zero", unit=ANY_UNIT))
            if min(self.spectrum.x[0], self.spectrum.y.min()) < 0 or not self.spectrum.y.any():
                raise InputError(f"{what} must be positive somewhere, and negative nowhere.")
            if (mean := np.dot(*self._lines())) < _LEAST_MEAN_ENERGY:
                raise InputError(
                    f"{what} has a mean energy of only {_KEV_PER_MEV * mean:.3g} keV. If its "
                    'energies are in MeV, multiply them by 1000, or give its file unit = "MeV".'
                )

    def _lines(self) -> Lines:
        if (table := self.spectrum) is None:
            return built_in_spectrum(self.source)
        return continuum(lambda energy: table(_KEV_PER_MEV * energy), table.x / _KEV_PER_MEV)

    def _spectrum_in(self, experiment: Experiment) -> RateSpectrum:
        lines, form_factor = self._lines(), experiment.form_factor

        def rates(nucleus: Nucleus, recoils: Floats) -> Floats:
            return np.asarray(self.flux * neutrino_rates(nucleus, recoils, lines, form_factor))

        return detected_recoils(experiment, rates, recoil_ends(experiment.target, lines))

    def _parameter_name(self) -> str:
        return self.name or f"neutrinos_{self.source}"

    def _conflict(self, other: Background, same_detector: bool) -> str | None:
        theirs, is_shared = getattr(other, "source", None), other.name == self._parameter_name()
        if not (isinstance(theirs, Neutrinos) and theirs.source == self.source):
            clash = f"{other.name!r} names the {self.source} neutrinos and another background."
            return f"{clash} Rename one." if is_shared else None
        if same_detector:
            return f"The {self.source} neutrinos are declared twice. Remove one."
        keys = ["flux", "spectrum"]
        if is_shared:
            keys.append("uncertainty")
        for key in keys:
            if getattr(self, key) != getattr(theirs, key):
                return (
                    f"All detectors see the same {self.source} neutrinos, but two declare their "
                    f"{key} as {getattr(self, key)} and {getattr(theirs, key)}. Make them equal"
                    + (", or give one a `name` of its own." if key == "uncertainty" else ".")
                )
        return None

"""One detector's events, window and response."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import parse_exposure
from wimpmass._util.spelling import encodable
from wimpmass.detector.background import (
    Background,
    BackgroundSource,
    DerivedBackground,
    RateSpectrum,
    check_sources_agree,
)
from wimpmass.detector.data import MAX_EVENTS, Bins, Events, as_bins, notes_on_data
from wimpmass.detector.efficiency import Efficiency, check_efficiency, efficiency_values
from wimpmass.detector.quenching_factors import Quenching, check_quenching, energy_maps
from wimpmass.detector.resolution import Resolution, check_resolution, widened
from wimpmass.detector.response_matrix import MatrixSmearing, Responses, check_response
from wimpmass.detector.uncertainties import Uncertainty, check_uncertainty, sources, total_width
from wimpmass.physics.form_factors import FormFactor, check_form_factor
from wimpmass.physics.nuclei import Target, parse_target
from wimpmass.physics.quenching import EnergyMap

# A parameter that moves a background by fewer events than this would only trouble the fits.
_NEGLIGIBLE = 1e-3
_FINEST_RESOLUTION = 0.05  # of the declared one
_NO_EVENTS = np.empty(0)
_NO_EVENTS.flags.writeable = False

# The keyword arguments of Experiment, each of which it keeps under the same name.
SETTINGS = (
    "q_min",
    "q_max",
    "exposure",
    "form_factor",
    "efficiency",
    "measured_efficiency",
    "quenching",
    "resolution",
    "response",
    "background",
    "exposure_uncertainty",
    "energy_scale_uncertainty",
    "efficiency_uncertainty",
    "resolution_uncertainty",
    "name",
    "notes",
)


class _Settled(tuple[Background, ...]):
    """Backgrounds already worked out for these settings, which a toy need not do again."""


class Experiment:
    """One detector: its target, the recoil energies that it saw, and how it responds.

    It is immutable and validated once; `replace` makes a changed copy. *Measured* energies are
    recoil energies in keV, unless the detector has a `quenching` or a `response`.

    Args:
        target: an isotope, element or compound, such as "Ge76", "xenon" or "CaWO4".
        energies: the events' measured energies, as any array-like; or counts in bins: `Bins`,
            NumPy's (counts, edges), or a Scikit-HEP histogram. A planned detector has none.
        q_min, q_max: the window in measured energy, ends included; `q_max` may be infinite.
            Events need both. For bins they must be edges, by default the outer ones.
        exposure: kg·day, or text such as "110 t yr". Without it a fit uses the shapes alone.
        form_factor: "helm", "woods-saxon", or a function F(Q) (the amplitude, not its square).
            A compound takes a dict of those by element.
        efficiency: against the true recoil energy: a number, a table, a function, or a dict of
            those by element.
        measured_efficiency: the same against the measured energy. Both apply if both are given.
        quenching: the factor from recoil to measured energy, which is then in keVee: a number,
            "lindhard" or a `Lindhard`, a table or function of the recoil energy, or a dict of
            those by element.
        resolution: the Gaussian σ of the measured energy: a number, or a table or function of the
            energy before smearing. With quenching, both are in keVee.
        response: a `ResponseMatrix`, or a dict of them by element, in place of the last two.
        background: a `Background`, `BackgroundRate` or `Neutrinos`, or several.
        exposure_uncertainty, energy_scale_uncertainty, efficiency_uncertainty: relative standard
            deviations. A dict gives several by name, and detectors share those of one name. The
            efficiency's may be a table or a function of the true recoil energy.
        resolution_uncertainty: the same, of a factor on the resolution's σ.
        name: the label in tables, plots and parameter names; by default the target's.
        notes: remarks on the inputs, which every fit repeats among its warnings.

    Attributes:
        observed: the data, as given.
        data: their part within the window.
        events: the energies within the window, in increasing order. Bins have none.
        energy_maps: for each element, between recoil energy and the measured scale, if they differ.
        smearing: the resolution, or the response on that scale.

    Example:
        >>> wm.Experiment("Ge", [1.2, 3.5, 31.0], q_min=1, q_max=20, quenching="lindhard")
        <Experiment 'Ge': 2 events in 1–20 keVee>
    """

    target: Target
    observed: Floats | Events | Bins
    data: Events | Bins
    energies: Floats
    events: Floats
    q_min: float
    q_max: float
    exposure: float | None
    form_factor: FormFactor
    efficiency: Efficiency
    measured_efficiency: Efficiency
    quenching: Quenching
    resolution: Resolution
    response: Responses
    energy_maps: dict[str, EnergyMap]
    smearing: Resolution
    background: tuple[Background, ...]
    exposure_uncertainty: Uncertainty
    energy_scale_uncertainty: Uncertainty
    efficiency_uncertainty: Uncertainty
    resolution_uncertainty: Uncertainty
    name: str
    notes: tuple[str, ...]

    def __init__(
        self,
        target: str | Target,
        energies: Any = (),
        *,
        q_min: float | None = None,
        q_max: float | None = None,
        exposure: float | str | None = None,
        form_factor: FormFactor = "helm",
        efficiency: Any = None,
        resolution: Any = None,
        background: Any = None,
        name: str | None = None,
        measured_efficiency: Any = None,
        exposure_uncertainty: Any = 0.0,
        energy_scale_uncertainty: Any = 0.0,
        efficiency_uncertainty: Any = 0.0,
        notes: Iterable[str] = (),
        quenching: Any = None,
        response: Any = None,
        resolution_uncertainty: Any = 0.0,
    ) -> None:
        material = parse_target(target)
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise InputError(f"An experiment's name must be text, not {name!r}.")
        label = name or material.name
        try:
            observed, data, low, high = _check_data(energies, q_min, q_max)
            exposure = parse_exposure(exposure) if isinstance(exposure, str) else exposure
            is_binned = isinstance(data, Bins)
            in_true, true_notes = check_efficiency(efficiency, material, "The efficiency")
            in_measured, measured_notes = check_efficiency(
                measured_efficiency, material, "The measured efficiency"
            )
            all_notes = [
                *([notes] if isinstance(notes, str) else notes),
                *notes_on_data(observed, quenching, response),
                *material.notes,
                *true_notes,
            ]
            vars(self).update(
                target=material,
                observed=observed,
                data=data,
                energies=_NO_EVENTS if is_binned else getattr(observed, "energies", observed),
                events=_NO_EVENTS if is_binned else data.energies,
                q_min=low,
                q_max=high,
                exposure=None
                if exposure is None
                else check_number("exposure", exposure, above=0, unit="kg*day"),
                form_factor=check_form_factor(form_factor, material),
                efficiency=in_true,
                measured_efficiency=in_measured,
                **_measurement(material, high, quenching, resolution, response),
                background=tuple(background) if isinstance(background, _Settled) else (),
                exposure_uncertainty=check_uncertainty("exposure", exposure_uncertainty, 1.0),
                energy_scale_uncertainty=check_uncertainty(
                    "energy_scale", energy_scale_uncertainty, 0.2
                ),
                efficiency_uncertainty=check_uncertainty("efficiency", efficiency_uncertainty, 1.0),
                resolution_uncertainty=check_uncertainty("resolution", resolution_uncertainty, 0.3),
                name=label,
                notes=tuple(dict.fromkeys(map(str, all_notes + measured_notes))),
            )
            if self.resolution_uncertainty and self.resolution is None:
                raise InputError(
                    "A resolution_uncertainty needs a Gaussian `resolution`. Give one."
                )
            if not isinstance(background, _Settled):
                vars(self)["background"] = _settle_backgrounds(background, self)
        except InputError as error:
            raise type(error)(f"{label}: {error}") from None

    def replace(self, **changes: Any) -> Experiment:
        """A changed copy.

        Args:
            changes: any of the arguments, such as `q_max=50` or `energies=other`.

        Returns:
            A new Experiment. Neutrinos and rates follow its new settings.
        """
        arguments = {key: getattr(self, key) for key in ("target", *SETTINGS)}
        arguments["energies"] = self.observed
        if self.name == self.target.name:
            arguments["name"] = None
        if changes.keys() <= {"energies", "name", "notes"}:
            arguments["background"] = _Settled(self.background)
        return Experiment(**arguments | changes)

    @property
    def energy_unit(self) -> str:
        """The unit of the measured energies: "keV", "keVee", or the response matrix's."""
        if isinstance(self.smearing, MatrixSmearing):
            return self.smearing.matrices[self.target.elements[0]].unit
        return "keV" if self.quenching is None else "keVee"

    @property
    def events_below(self) -> int:
        """How many events lie below the window."""
        return int(np.count_nonzero(self.energies < self.q_min))

    @property
    def events_above(self) -> int:
        """How many events lie above the window."""
        return len(self.energies) - len(self.events) - self.events_below

    @property
    def complications(self) -> list[str]:
        """What this detector has that the methods for ideal detectors cannot describe."""
        present = {
            "a background": any(b.expected > 0 or b.uncertainty > 0 for b in self.background),
            "an unknown background": self.has_unknown_background,
            "an energy resolution": self.resolution is not None,
            "a response matrix": self.response is not None,
            "quenched energies of uncertain scale": self.quenching is not None
            and bool(self.energy_scale_uncertainty),
            "a compound target": self.target.is_compound,
            "binned data": isinstance(self.data, Bins),
            "an efficiency of uncertain shape": self.efficiency_band is not None,
        }
        return [what for what, has in present.items() if has]

    @property
    def has_unknown_background(self) -> bool:
        """Whether any of its events may be background, so that it only bounds a signal."""
        return any(background.is_unknown for background in self.background)

    @property
    def efficiency_band(self) -> Any:
        """The efficiency's relative σ as a function of the true energy, if it depends on that."""
        return next(filter(callable, sources(self.efficiency_uncertainty).values()), None)

    def acceptance(self, energies: ArrayLike, element: str | None = None) -> Floats:
        """Both efficiencies at measured energies, as they are with a perfect resolution."""
        symbol = element or self.target.nucleus.element
        recoils, is_seen = energies, np.ones(np.shape(energies), bool)
        if energy_map := self.energy_maps.get(symbol):
            recoils = energy_map.recoils(energies)
            is_seen = recoils >= energy_map.cutoff
        in_true = is_seen * efficiency_values(self.efficiency, symbol, recoils)
        return in_true * efficiency_values(self.measured_efficiency, symbol, energies)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An Experiment is immutable. Use .replace({name}=...) for a copy.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An Experiment is immutable.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays are writable, and numba would compile every kernel again for them.
        state["energies"].flags.writeable = state["events"].flags.writeable = False
        vars(self).update(state)

    def __repr__(self) -> str:
        exposure = "" if self.exposure is None else f", {self.exposure:g} kg day"
        window = f"{self.q_min:g}–{self.q_max:g} {self.energy_unit}"
        return encodable(
            f"<Experiment {self.name!r}: {self.data.total:.0f} events in {window}{exposure}>"
        )


def _measurement(
    target: Target, q_max: float, quenching: Any, resolution: Any, response: Any
) -> dict[str, Any]:
    """The attributes that lead from recoil energy to what is measured."""
    quenching, resolution = check_quenching(quenching, target), check_resolution(resolution)
    if (response := check_response(response, target)) is None:
        maps, smearing = energy_maps(quenching, target, q_max), resolution
    elif quenching is None and resolution is None:
        smearing = MatrixSmearing(response, target)
        maps = smearing.maps
    else:
        raise InputError(
            "A response matrix already holds the quenching and the resolution. Leave those out."
        )
    settings = {"quenching": quenching, "resolution": resolution, "response": response}
    return settings | {"energy_maps": maps, "smearing": smearing}


def _settle_backgrounds(given: Any, experiment: Experiment) -> tuple[Background, ...]:
    """The backgrounds as counts in a detector that has all its other settings."""
    if given is None:
        return ()
    settled = []
    for one in given if isinstance(given, Iterable) else (given,):
        if isinstance(one, DerivedBackground):
            one = _derive(one.source, experiment, one.shape)
        elif isinstance(one, BackgroundSource):
            one = _derive(one, experiment)
        elif not isinstance(one, Background):
            raise InputError(
                "background must be a Background, a BackgroundRate, Neutrinos or a list of them, "
                f"not {given!r}."
            )
        one.table(experiment.q_min, experiment.q_max)
        one.varied(experiment.q_min, experiment.q_max)
        settled.append(one)
    check_sources_agree([settled])
    return tuple(settled)


def _derive(
    source: BackgroundSource, experiment: Experiment, spectrum: RateSpectrum | None = None
) -> DerivedBackground:
    if experiment.exposure is None:
        raise InputError(
            f"The events of {type(source).__name__} follow from the exposure. Give it (in a study "
            "with a cross_section, in place of expected_events), or give a Background's count."
        )
    settings = response_settings(experiment)
    if spectrum is None or spectrum.settings != settings:
        spectrum = source._spectrum_in(experiment)
        spectrum.settings = settings
    # Rounded, so that another machine's last bits do not make it another study.
    expected = float(f"{spectrum.total * experiment.exposure:.8g}")
    matters = expected * min(source.uncertainty, 1e3) >= _NEGLIGIBLE
    uncertainty = expected * source.uncertainty if matters else 0.0
    name = source._parameter_name()
    return DerivedBackground(expected, spectrum, uncertainty, name=name, source=source)


def at_resolution(experiment: Experiment, alpha: float) -> Experiment:
    """With its resolution moved by α standard deviations. Its backgrounds stay as declared."""
    if not alpha:
        return experiment
    factor = max(1 + alpha * total_width(experiment.resolution_uncertainty), _FINEST_RESOLUTION)
    moved, resolution = copy.copy(experiment), widened(experiment.resolution, factor)
    vars(moved).update(resolution=resolution, smearing=resolution)
    return moved


def response_settings(experiment: Experiment) -> tuple[Any, ...]:
    """Those which set what a kg day of the detector makes of a recoil, and how well it is known."""
    keys = (key for key in SETTINGS if key not in ("exposure", "background", "name", "notes"))
    return experiment.target, *(getattr(experiment, key) for key in keys)


def unique_labels(experiments: Sequence[Experiment]) -> tuple[str, ...]:
    """The experiments' names, numbered where they repeat."""
    names = [experiment.name for experiment in experiments]
    labels: list[str] = []
    for name in names:
        label, number = name, 0
        while names.count(label) > (label == name) or label in labels:
            number += 1
            label = f"{name}_{number}"
        labels.append(label)
    return tuple(labels)


def has_exposures(experiments: Sequence[Experiment]) -> bool:
    return all(experiment.exposure is not None for experiment in experiments)


def require_known_backgrounds(experiments: Sequence[Experiment], what: str) -> None:
    for experiment in experiments:
        if experiment.has_unknown_background:
            raise InputError(
                f"{experiment.name} has an unknown background, which {what} cannot describe. Fit "
                'with method="streams", give the background a shape, or leave the detector out.'
            )


def highest_energy(experiments: Sequence[Experiment]) -> float:
    """Of any event or bin, in keV."""
    return max((float(e.data.energies[-1]) for e in experiments if e.data.total), default=0.0)


class _NoWindow(InputError, TypeError):
    """Missing arguments are a TypeError in Python, and bad input here."""


def _check_data(given: Any, q_min: Any, q_max: Any) -> tuple[Any, Events | Bins, float, float]:
    """The data as given, their part within the window, and the window."""
    if (bins := as_bins(given)) is not None:
        low, high = _check_window(
            bins.edges[0] if q_min is None else q_min, bins.edges[-1] if q_max is None else q_max
        )
        return bins, bins.between(low, high), low, high
    low, high = _check_window(q_min, q_max)
    if isinstance(given, Events):
        return given, given, low, high
    energies = _check_energies(given)
    return energies, Events(_within(energies, low, high)), low, high


def _check_window(q_min: object, q_max: object) -> tuple[float, float]:
    if q_min is None or q_max is None:
        raise _NoWindow(
            "Give q_min and q_max, the window in keV. A wrong guess would give a wrong mass."
        )
    low = check_number("q_min", q_min, at_least=0, unit="keV")
    high = check_number("q_max", q_max, infinite=True, unit="keV")
    if low >= high:
        raise InputError(f"q_min ({low:g} keV) must lie below q_max ({high:g} keV).")
    return low, high


def _check_energies(energies: Any) -> Floats:
    if isinstance(energies, str | bytes) or hasattr(energies, "__fspath__"):
        raise InputError(f"The energies must be numbers. Load {energies!r:.60} with read_events.")
    if isinstance(energies, Iterable) and not hasattr(energies, "__len__"):
        energies = list(energies)
    if isinstance(energies, Sequence | np.ndarray) and getattr(energies, "ndim", None) != 0:
        _check_count(len(energies))
    recoils = check_array("The energies", energies, unit="keV")
    if sum(length > 1 for length in recoils.shape) > 1:
        raise InputError(f"The energies must be one column, not of shape {recoils.shape}.")
    recoils = recoils.reshape(-1)
    _check_count(len(recoils))
    if len(recoils) and recoils.min() < 0:
        index = int(np.argmax(recoils < 0))
        raise InputError(
            f"The energy at index {index} is negative ({recoils[index]:g} keV). "
            "Remove or correct it."
        )
    recoils.flags.writeable = False
    return recoils


def _check_count(count: int) -> None:
    if count > MAX_EVENTS:
        raise InputError(f"{count:,} events exceed the limit of {MAX_EVENTS:,} a detector.")


def _within(energies: Floats, low: float, high: float) -> Floats:
    ordered = np.sort(energies)
    events = ordered[np.searchsorted(ordered, low) : np.searchsorted(ordered, high, side="right")]
    events.flags.writeable = False
    return events

"""The counts that a detector expects in bins: by component, or together as Asimov data."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins, Events
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Response
from wimpmass.detector.response_matrix import MatrixSmearing
from wimpmass.detector.spectra import background_events, spectrum_grid
from wimpmass.inference.panels import background_names
from wimpmass.model.sample import widening_edges
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import Wimp, require_fixed

_ASIMOV_BINS = 200
_NEGLIGIBLE = 1e-9  # of a detector's events


def expected_counts(
    experiment: Experiment,
    edges: ArrayLike,
    *,
    mass: float,
    cross_section: float,
    halo: HaloLike = "shm",
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
) -> dict[str, Floats]:
    """The events that a detector expects in bins of measured energy, with all as declared.

    Args:
        experiment: a detector with its exposure. Its data are ignored.
        edges: in keV, increasing. Nothing is expected outside the detector's window.
        mass, cross_section: the WIMP's, in GeV and cm².
        halo: as `make_halo` takes it.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p.

    Returns:
        An array for "signal", and one for each background under its name.

    Example:
        >>> flat = wm.Background(8, name="radon")
        >>> xenon = wm.Experiment("Xe", q_min=5, q_max=45, exposure=1e5, background=flat)
        >>> counts = wm.expected_counts(xenon, [5, 15, 45], mass=50, cross_section=1e-46)
        >>> list(counts), counts["radon"]
        (['signal', 'radon'], array([2., 6.]))
    """
    if not isinstance(experiment, Experiment):
        raise InputError(f"expected_counts takes one Experiment, not {experiment!r:.60}.")
    if experiment.exposure is None:
        raise InputError(f"{experiment.name} needs its exposure for an expected signal.")
    given = check_array("The bins' edges", edges, unit="keV")
    wimp = Wimp(
        check_number("mass", mass, above=0, at_most=1e8),
        make_halo(halo),
        check_number("cross_section", cross_section, at_least=0),
        require_fixed(resolve_interaction(interaction, fn_fp), "An expected signal"),
    )
    checked = Bins(given, np.zeros(max(given.size - 1, 0))).edges
    counts = {"signal": _signal_counts(experiment, wimp, checked)}
    names = background_names(experiment.name, experiment)
    if "signal" in names:
        raise InputError(f'{experiment.name} has a background called "signal". Rename it.')
    for name, events in zip(names, background_events(experiment, checked), strict=True):
        counts[name] = counts.get(name, 0.0) + events
    return counts


def _signal_counts(experiment: Experiment, wimp: Wimp, edges: Floats) -> Floats:
    response = Response(experiment, wimp.interaction)
    energies, weights = response.window_rule(wimp, edges)
    events = (experiment.exposure or 0.0) * weights * response.densities(wimp, energies)
    return np.bincount(np.searchsorted(edges, energies), events, len(edges) + 1)[1:-1].astype(float)


def with_expected_counts(experiment: Experiment, wimp: Wimp, like: Events | Bins) -> Experiment:
    """The detector with data that equal their expectation, in the bins of `like` if it has any."""
    edges = like.edges if isinstance(like, Bins) else _narrow_edges(experiment, wimp)
    counts = _signal_counts(experiment, wimp, edges)
    counts += background_events(experiment, edges).sum(axis=0)
    counts[counts < _NEGLIGIBLE * counts.sum()] = 0.0
    binned = {"energies": Bins(edges, counts)}
    return experiment.replace(
        **binned, **({"q_max": edges[-1]} if edges[-1] < experiment.q_max else {})
    )


def _narrow_edges(experiment: Experiment, wimp: Wimp) -> Floats:
    low, high = experiment.q_min, experiment.q_max
    high = high if high < math.inf else 2 * float(spectrum_grid(experiment, wimp)[-1])
    if isinstance(experiment.smearing, MatrixSmearing):  # it resolves nothing finer
        inner = experiment.smearing.measured_edges
    else:
        inner = widening_edges(low, high, _ASIMOV_BINS)[1:-1]
    return np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])

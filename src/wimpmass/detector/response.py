"""The signal in measured energy."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass.detector.corners import halo_corners
from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.smearing import highest_measured, smear
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.spectrum import nuclear_spectrum


def signal_spectrum(
    experiment: Experiment,
    energies: ArrayLike,
    *,
    mass: float,
    halo: HaloLike,
    cross_section: float,
    fn_fp: float = 1.0,
    energy_scale: float = 1.0,
) -> Floats:
    """Signal events per keV of measured energy, kg and day; zero outside the window.

        s(E) = Σ_isotopes ε_measured(E) ∫ dQ G(E; Q, σ(Q)) ε_true(Q) dR/dQ

    The integral runs over all true energies, so recoils migrate across both edges of the window.
    `energy_scale` multiplies every measured energy.
    """
    measured, wimps = check_array("The energies", energies), make_halo(halo)
    mass = check_number("mass", mass, above=0)
    cross_section = check_number("cross_section", cross_section, above=0)
    fn_fp = check_number("fn_fp", fn_fp)
    energy_scale = check_number("energy_scale", energy_scale, above=0)
    flat, target = measured.ravel(), experiment.target
    inside = np.flatnonzero((flat >= experiment.q_min) & (flat <= experiment.q_max))
    inside = inside[np.argsort(flat[inside], kind="stable")]
    corners = halo_corners(experiment, mass, wimps)
    edges = recoil_edges(experiment, corners.max(), corners)
    rates = np.zeros(flat.shape)
    for smearing in smear(experiment.resolution, flat[inside], edges, energy_scale=energy_scale):
        by_element = {element: np.zeros(len(smearing.recoils)) for element in target.elements}
        for fraction, nucleus in zip(target.mass_fractions, target.nuclei, strict=True):
            by_element[nucleus.element] += fraction * nuclear_spectrum(
                nucleus,
                smearing.recoils,
                mass=mass,
                cross_section=cross_section,
                halo=wimps,
                form_factor=experiment.form_factor,
                fn_fp=fn_fp,
            )
        where = inside[smearing.block]
        for element, true_rates in by_element.items():
            detected = efficiency_values(experiment.efficiency, element, smearing.recoils)
            accepted = efficiency_values(experiment.measured_efficiency, element, flat[where])
            rates[where] += accepted * smearing.apply(detected * true_rates)
    return rates.reshape(measured.shape)


def signal_rate(
    experiment: Experiment,
    *,
    mass: float,
    halo: HaloLike,
    cross_section: float,
    fn_fp: float = 1.0,
    energy_scale: float = 1.0,
) -> float:
    """Signal events per kg and day in the window: the integral of `signal_spectrum`."""
    wimps = make_halo(halo)
    corners = halo_corners(experiment, check_number("mass", mass, above=0), wimps)
    top = energy_scale * highest_measured(experiment.resolution, corners.max())
    energies, weights = window_rule(
        experiment, min(top, experiment.q_max), corners, energy_scale=energy_scale
    )
    rates = signal_spectrum(
        experiment,
        energies,
        mass=mass,
        halo=wimps,
        cross_section=cross_section,
        fn_fp=fn_fp,
        energy_scale=energy_scale,
    )
    return float(weights @ rates)

"""The conditional method in plain NumPy.

The method is not in Drees and Shan (2008). It starts from their rate, eq. (1), and their
v = α√Q, eqs. (4) and (5), and those numbers are cited where they enter. The idea of a two-sample
test in speed is from Herrero-Garcia, Müller and Schwetz, arXiv:1908.07037. Fits run the compiled
form in `kernels/`, which the tests compare with these functions.

An event's *label* is the detector that saw it. Arrays have a row for each detector d, and a column
for each event i of all detectors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.ideal_detectors import factorised, nuclear_mass
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.kinematics import maximum_energy, minimum_speed, speed_per_root_energy


class Labels(NamedTuple):
    """The probabilities p_di, the weights h_di, and each event's own label d(i)."""

    probabilities: Floats
    weights: Floats
    own: Integers


def intensity(
    experiment: Experiment,
    energies: Floats,
    mass: float,
    interaction: Interaction = DEFAULT_INTERACTION,
) -> Floats:
    """w_d = exposure × A² F²(Q) efficiency(Q) / α², for energies within the window.

    By eqs. (1), (2) and (37), dN/dQ ∝ exposure × A² F² η(v), where η is the halo's integral. By
    eq. (4), dQ/dv = 2v/α². So dN/dv ∝ v η(v) w_d, and only w_d depends on the detector.
    """
    rate = factorised(experiment, interaction).at_energies(energies)
    counted = (experiment.exposure or 1.0) * experiment.acceptance(energies) * rate
    return counted / speed_per_root_energy(mass, nuclear_mass(experiment, interaction)) ** 2


def label_probabilities(intensities: Floats) -> Floats:
    """p_di = w_di / Σ_e w_ei, the chance of label d given the speed. The halo has cancelled."""
    return intensities / intensities.sum(axis=0)


def speed_slope(nucleus_mass: float, mass: float) -> float:
    """a_d = dln α_d/dln m = −m_N/(m + m_N), from eqs. (3) and (5)."""
    return -nucleus_mass / (mass + nucleus_mass)


def edge_taper(experiment: Experiment, energies: Floats, width: float) -> Floats:
    """t_d = s((1 − v/v_max)/width) × s((v/v_min − 1)/width), which fades out the window's edges.

    The step is s(x) = 3x² − 2x³ between 0 and 1. Without a threshold the second factor is 1.
    """
    below_top = 1 - np.sqrt(energies / experiment.q_max)
    above_bottom = np.sqrt(energies / experiment.q_min) - 1 if experiment.q_min else width
    x, y = np.clip(below_top / width, 0, 1), np.clip(above_bottom / width, 0, 1)
    return (3 * x**2 - 2 * x**3) * (3 * y**2 - 2 * y**3)


def label_weights(probabilities: Floats, tapers: Floats, slopes: Floats, speeds: Floats) -> Floats:
    """h_di = t_di (a_d − ā_i) v_i², with ā_i = Σ_e p_ei t_ei a_e / Σ_e p_ei t_ei.

    So Σ_d p_di h_di = 0 for every event. The factor v² stands for how steeply a halo falls.
    """
    shares = probabilities * tapers
    mean_slope = slopes @ shares / (shares.sum(axis=0) + 1e-300)
    return tapers * (slopes[:, None] - mean_slope) * speeds**2


def labels(
    experiments: Sequence[Experiment],
    mass: float,
    interaction: Interaction = DEFAULT_INTERACTION,
    *,
    taper: float = 0.1,
    shape_only: bool = False,
) -> Labels:
    """Pool the events at v_i = α_d(i) √Q_i, eq. (4), and ask each detector at Q = (v_i/α_d)².

    With `shape_only` the test also conditions on the counts, and the exposures drop out.
    """
    speeds = np.concatenate(
        [minimum_speed(e.events, mass, nuclear_mass(e, interaction)) for e in experiments]
    )
    own = np.repeat(np.arange(len(experiments)), [len(e.events) for e in experiments])
    intensities, tapers = np.empty((2, len(experiments), len(speeds)))
    for d, experiment in enumerate(experiments):
        energies = maximum_energy(speeds, mass, nuclear_mass(experiment, interaction))
        energies[own == d] = experiment.events  # free of rounding, which matters on an edge
        inside = (experiment.q_min <= energies) & (energies <= experiment.q_max)
        intensities[d] = inside * intensity(experiment, energies, mass, interaction)
        tapers[d] = edge_taper(experiment, energies, taper)
    if shape_only:
        intensities = scaled_to_counts(intensities, own)
    probabilities = label_probabilities(intensities)
    slopes = np.array([speed_slope(nuclear_mass(e, interaction), mass) for e in experiments])
    table = Labels(probabilities, label_weights(probabilities, tapers, slopes, speeds), own)
    return given_counts(table) if shape_only else table


def scaled_to_counts(intensities: Floats, own: Integers) -> Floats:
    """w_di times the factor for each detector that makes Σ_i p_di its count N_d."""
    counts = np.bincount(own, minlength=len(intensities))
    for _ in range(10_000):  # iterative proportional fitting
        factors = counts / label_probabilities(intensities).sum(axis=1)
        intensities = intensities * factors[:, None]
        if np.abs(factors - 1).max() < 1e-12:
            break
    return intensities


def given_counts(table: Labels) -> Labels:
    """Remove from h what the counts predict, so that V is the variance of S at fixed counts.

    h_di → h_di − Σ_e β_e (δ_de − p_ei), where Σ_e cov(N_d, N_e) β_e = cov(N_d, S).
    """
    p, h, own = table
    covariance = np.diag(p.sum(axis=1)) - p @ p.T
    beta = np.append(np.linalg.solve(covariance[:-1, :-1], (p * h).sum(axis=1)[:-1]), 0)
    return Labels(p, h - (beta[:, None] - beta @ p), own)


def statistic(table: Labels) -> float:
    """S = Σ_i h_d(i)i, the sum of the weights of the labels that were seen. Its mean is 0."""
    return float(table.weights[table.own, np.arange(len(table.own))].sum())


def variance(table: Labels) -> float:
    """V = Σ_i Σ_d p_di h_di², the variance of S at the true mass."""
    return float((table.probabilities * table.weights**2).sum())


def chi2(table: Labels) -> float:
    """χ² = S²/V, which has one degree of freedom if there are many events."""
    return statistic(table) ** 2 / variance(table)


def exact_p_value(table: Labels, *, fixed_counts: bool = False) -> float:
    """P(|S| ≥ |observed S|), where a labelling d(i) has the chance Π_i p_d(i)i.

    Every labelling is listed, so this is for a dozen events. With `fixed_counts` only those count
    that give each detector as many events as it has.
    """
    p, h, own = table
    events = np.arange(len(own))
    every = np.array(list(itertools.product(range(len(p)), repeat=len(own))))
    if fixed_counts:
        every = every[(np.sort(every, axis=1) == np.sort(own)).all(axis=1)]
    chances, sums = p[every, events].prod(axis=1), h[every, events].sum(axis=1)
    return float(chances[np.abs(sums) >= abs(statistic(table)) * (1 - 1e-9)].sum() / chances.sum())

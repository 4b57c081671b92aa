"""The same likelihood in plain NumPy, with the halo's coefficients as parameters of iminuit.

It shares only the places of the steps with `LikelihoodCost`: no lattice, no kernel, no solver.
Windows must be finite, and backgrounds are held at their expected counts.
"""

import numpy as np
from scipy.special import ndtr

from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.nuisances import Nuisance
from wimpmass.detector.resolution import resolution_values
from wimpmass.inference.cost import MassCost
from wimpmass.inference.minos import MinosTest
from wimpmass.methods.likelihood import LikelihoodCost
from wimpmass.methods.likelihood.basis import POWER
from wimpmass.methods.likelihood.fit import SCAN_POINTS
from wimpmass.physics.form_factors import form_amplitude
from wimpmass.physics.kinematics import minimum_speed
from wimpmass.physics.quadrature import gauss_rule


class PlainDetector:
    """Rows are the events, then the nodes of the window's integral."""

    def __init__(self, experiment, fn_fp, energy_scale, pieces):
        low, high, target = experiment.q_min, experiment.q_max, experiment.target
        nodes, self.weights = gauss_rule(np.linspace(low**0.5, high**0.5, pieces + 1) ** 2)
        measured = np.concatenate([experiment.events, nodes])
        self.events = len(experiment.events)
        self.recoils, self.smearing = measured / energy_scale, None
        if experiment.resolution is not None:
            self.recoils, weights = gauss_rule(np.linspace(0, (2 * high) ** 0.5, 200) ** 2)
            sigma = resolution_values(experiment.resolution, self.recoils)
            pulls = (measured[:, None] / energy_scale - self.recoils) / sigma
            self.smearing = weights * np.exp(-0.5 * pulls**2) / (np.sqrt(2 * np.pi) * sigma)
        self.isotopes = []
        for fraction, nucleus in zip(target.mass_fractions, target.nuclei, strict=True):
            form = form_amplitude(experiment.form_factor, nucleus, self.recoils)
            in_true = efficiency_values(experiment.efficiency, nucleus.element, self.recoils)
            kept = efficiency_values(experiment.measured_efficiency, nucleus.element, measured)
            rate = fraction * (nucleus.coherent_charge(fn_fp) * form) ** 2 * in_true
            self.isotopes.append((nucleus.mass, rate, kept * experiment.exposure / energy_scale))
        self.background = sum(
            (b.expected * b.density(experiment.events, low, high) for b in experiment.background),
            np.zeros(self.events),
        )

    def response(self, mass, steps):
        """Each step's density at the events, and its integral."""
        rows = 0.0
        for nuclear_mass, rate, kept in self.isotopes:
            speeds = minimum_speed(self.recoils, mass, nuclear_mass)
            true = rate[:, None] * ndtr((steps.knots - speeds[:, None] ** POWER) / steps.width)
            rows = rows + kept[:, None] * (true if self.smearing is None else self.smearing @ true)
        return rows[: self.events], self.weights @ rows[self.events :]


class TwinCost(MassCost):
    """The twin of a `LikelihoodCost`. Its nuisance parameters are the events of each step."""

    def __init__(self, cost, *, fn_fp=1.0, energy_scales=None, pieces=4):
        self.scales = np.ones(len(cost.experiments)) if energy_scales is None else energy_scales
        self.steps_at = cost.steps_at
        self.detectors = [
            PlainDetector(experiment, fn_fp, scale, pieces)
            for experiment, scale in zip(cost.experiments, self.scales, strict=True)
        ]
        self.background = np.concatenate([detector.background for detector in self.detectors])
        self.background_events = sum(b.expected for e in cost.experiments for b in e.background)
        count = len(self.steps_at(50.0).knots)
        share = len(self.background) / count
        amounts = [Nuisance(f"step_{k}", share, share / 3, (0, np.inf)) for k in range(count)]
        super().__init__(cost.experiments, log=True, nuisances=amounts)

    def evaluate(self, mass, nuisances):
        steps = self.steps_at(mass, self.scales)
        densities, totals = zip(*(d.response(mass, steps) for d in self.detectors), strict=True)
        model = np.concatenate(densities) @ (nuisances / sum(totals)) + self.background
        return 2 * (nuisances.sum() + self.background_events - np.log(model + 1e-30).sum())

    comparison = None  # the twin is only timed and compared, never drawn

    def data_points(self):
        return np.inf


def twin_checked(experiments):
    """A scan, MIGRAD, and MINOS checked against the profile."""
    test = MinosTest(TwinCost(LikelihoodCost(experiments)), scan_points=SCAN_POINTS)
    return [end for s in (1, 2) for end in (test.accepted(s)[0][0], test.accepted(s)[-1][1])]

"""Smeared spectra against direct quadrature, and fitted masses on grids four times finer.

python benchmarks/likelihood_accuracy.py
"""

import itertools

import numpy as np
from common import keep
from likelihood_quadrature import smeared_by_quadrature
from likelihood_setups import HALOS, MASSES, SETUPS, toys

import wimpmass as wm
from wimpmass.detector.spectra import signal_spectrum, spectrum_grid
from wimpmass.physics.scattering import Wimp

TOYS = 25
TURN_ON = ([0.5, 2.0, 5.0, 60.0], [0.0, 0.5, 0.8, 0.7])
RESOLUTIONS = (1e-4, 0.05, 1.0, 10.0, wm.ResolutionModel(0.1, 0.4, 0.03))


def smearing():
    """At energies across the window, wherever the spectrum exceeds 1e-6 of its peak."""
    errors = []
    cases = itertools.product(("Ge76", "NaI"), (10, 50, 1000), HALOS, RESOLUTIONS)
    for target, mass, halo, resolution in cases:
        detector = wm.Experiment(
            target, q_min=1, q_max=100, resolution=resolution, efficiency=TURN_ON
        )
        wimp = {"mass": mass, "halo": halo, "cross_section": 1e-45}
        energies = np.geomspace(1, spectrum_grid(detector, Wimp(mass=mass, halo=halo))[-1], 8)
        found = signal_spectrum(detector, Wimp(**wimp), energies)
        for energy, rate in zip(energies, found, strict=True):
            if rate > 1e-6 * found.max():
                errors.append(
                    rate / smeared_by_quadrature(detector, energy, **wimp, kinks=TURN_ON[0]) - 1
                )
    return {"points": len(errors), "largest_error": np.abs(errors).max()}


def refinement(name):
    shifts = []
    for halo, mass in itertools.product(HALOS, MASSES):
        for data in toys(SETUPS[name](mass, halo), mass=mass, halo=halo, seed=8000, count=TOYS):
            usual, fine = (wm.fit_likelihood(data, refinement=factor).mass for factor in (1, 4))
            shifts.append(abs(usual / fine - 1))
    return {
        "fits": len(shifts),
        "median_shift": np.median(shifts),
        "largest_shift": max(shifts),
        "above_a_thousandth": int(np.sum(np.array(shifts) > 1e-3)),
    }


if __name__ == "__main__":
    figures = {"smearing": smearing(), "refinement": {name: refinement(name) for name in SETUPS}}
    keep("likelihood_accuracy", **figures)
    print(figures)

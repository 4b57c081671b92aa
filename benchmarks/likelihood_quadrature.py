"""The smeared signal by adaptive quadrature, one energy at a time: slow, plain and independent."""

import numpy as np
from scipy.integrate import quad

from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.resolution import resolution_values
from wimpmass.physics.form_factors import form_amplitude
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.kinematics import maximum_energy, minimum_speed
from wimpmass.physics.scattering import rate_scale


def smeared_by_quadrature(experiment, energy, *, mass, halo, cross_section, kinks=()):
    """Events per keV, kg and day at one measured energy. `kinks` are the efficiency's."""
    halo, target = make_halo(halo), experiment.target
    scale = rate_scale(mass, cross_section, halo.density)

    def integrand(recoil, nucleus):
        sigma = resolution_values(experiment.resolution, recoil)
        gaussian = np.exp(-0.5 * ((energy - recoil) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        form = nucleus.mass_number * form_amplitude(experiment.form_factor, nucleus, recoil)
        rate = scale * form**2 * halo.eta(minimum_speed(recoil, mass, nucleus.mass))
        return gaussian * rate * efficiency_values(experiment.efficiency, nucleus.element, recoil)

    near = energy + resolution_values(experiment.resolution, energy) * np.array([-9, 0, 9])
    total = 0.0
    for fraction, nucleus in zip(target.mass_fractions, target.nuclei, strict=True):
        end = maximum_energy(halo.v_max, mass, nucleus.mass)
        points = [point for point in (*near, *kinks) if 0 < point < end] or None
        area = quad(integrand, 0, end, (nucleus,), points=points, epsabs=0, epsrel=1e-6, limit=400)
        accepted = efficiency_values(experiment.measured_efficiency, nucleus.element, energy)
        total += fraction * accepted * area[0]
    return float(total)

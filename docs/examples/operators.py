"""The non-relativistic operators of a spin-1/2 WIMP, from your own table of nuclear responses.

The operators are those of Anand, Fitzpatrick and Haxton, arXiv:1308.6288, and the rate is that of
Catena and Schwabe, arXiv:1501.03729. A table has the form

    {"F19": {"J": 0.5, "W": {"M": {"00": [w0, w1, ...], "01": ...}, "Sigma1": ...}}, ...}

for W(y) = exp(−2y) Σ wₙ yⁿ with y = (qb/2)². The two digits are isospins, which go with the
couplings c⁰ = cᵖ + cⁿ and c¹ = cᵖ − cⁿ. If your table halves those, divide it by 4.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval

import wimpmass as wm

NUCLEON_MASS = 0.93827209  # GeV
HBAR_C = 0.1973269804  # GeV fm
CROSS_SECTION = 1e-45  # cm². With this `cross_section` the couplings are as given.


class Operators(wm.Interaction):
    """`proton` and `neutron` map an operator's number to its coupling in GeV⁻².

    A coupling may also be a function of q² in GeV² and of the WIMP's mass in GeV.
    """

    def __init__(self, table, proton, neutron):
        self.table, self.proton, self.neutron = table, proton, neutron

    def weights(self, nucleus, energies, mass):
        name = f"{nucleus.element}{nucleus.mass_number}"
        if name not in self.table:
            raise wm.InputError(f"The table has no responses for {name}.")
        q2 = 2e-6 * nucleus.mass * energies
        x, y = q2 / NUCLEON_MASS**2, q2 * squared_length(nucleus.mass_number) / (2 * HBAR_C) ** 2
        cp, cn = (couplings_at(given, q2, mass) for given in (self.proton, self.neutron))
        by_isospin = {"0": cp + cn, "1": cp - cn}
        of_eta, of_h = np.zeros((2, len(energies)))
        for response, polynomials in self.table[name]["W"].items():
            for (first, second), coefficients in polynomials.items():
                e, h = wimp_responses(by_isospin[first], by_isospin[second], x)[response]
                w = np.exp(-2 * y) * polyval(y, coefficients)
                of_eta += e * w
                of_h += h * w
        # A coupling c to a nucleon alone would give the cross section c² μ² / π.
        reduced_mass = mass * NUCLEON_MASS / (mass + NUCLEON_MASS)
        scale = (1e-13 * HBAR_C * reduced_mass) ** 2 / (np.pi * CROSS_SECTION)
        scale *= 4 * np.pi / (2 * self.table[name]["J"] + 1)
        return scale * of_eta, scale * of_h


def squared_length(mass_number):
    """b² of the harmonic oscillator, in fm²."""
    if mass_number == 1:
        return 0.0
    return 41.467 / (45 * mass_number ** (-1 / 3) - 25 * mass_number ** (-2 / 3))


def couplings_at(given, q2, mass):
    """A row for each operator, by its number."""
    rows = np.zeros((16, len(q2)))
    for number, coupling in given.items():
        rows[number] = coupling(q2, mass) if callable(coupling) else coupling
    return rows


def wimp_responses(c, d, x):
    """What multiplies each nuclear response, with η and with h. x is (q / nucleon mass)²."""
    p = c * d
    gc, gd = c[12] - x * c[15], d[12] - x * d[15]
    return {
        "M": (p[1] + x * p[11] / 4, (x * p[5] + p[8]) / 4),
        "Sigma2": (
            x * p[10] / 4 + (c[4] + x * c[6]) * (d[4] + x * d[6]) / 16,
            (p[12] + x * p[13]) / 16,
        ),
        "Sigma1": ((p[4] + x * p[9]) / 16, (x * p[3] + p[7]) / 8 + (gc * gd + x * p[14]) / 32),
        "Phi2": (x * (x * p[3] / 4 + gc * gd / 16), 0),
        "PhiT1": (x * (p[12] + x * p[13]) / 16, 0),
        "Delta": (x * (x * p[5] + p[8]) / 4, 0),
        # In the two interferences, the first isospin belongs to the first response.
        "MPhi2": (x * (c[1] * d[3] + c[11] * gd / 4), 0),
        "Sigma1Delta": (x * (c[4] * d[5] - c[9] * d[8]) / 4, 0),
    }


if __name__ == "__main__":
    # A stand-in for a real table: Gaussian nuclei, with only the coherent response.
    table = {
        name: {"J": 0, "W": {"M": {"00": [nucleons**2 / (16 * np.pi)]}}}
        for name, nucleons in (("Si28", 28), ("Ge76", 76))
    }
    # Operator 8 goes with the square of the speed, so it needs the second integral.
    for number, coupling in ((1, 1e-8), (8, 1e-5), (11, 1e-7)):
        interaction = Operators(table, {number: coupling}, {number: coupling})
        wimp = {"mass": 50, "cross_section": CROSS_SECTION, "interaction": interaction}
        rates = (f"{name} {365_250 * wm.total_rate(name, **wimp):.3g}" for name in table)
        print(f"Operator {number} at 50 GeV, events per tonne and year:", ", ".join(rates))

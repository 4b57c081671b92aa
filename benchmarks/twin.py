"""A slow, plain NumPy/SciPy twin of the moment and conditional methods.

It shares no arithmetic with the package. The tests use it as an oracle, and the benchmarks as the
thing to beat. A detector is anything with `target`, `events`, `q_min`, `q_max` and `exposure`.
"""

from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from scipy import optimize

HBAR_C = 0.1973269804
LIGHT_SPEED = 299_792.458


@dataclass
class Detector:
    mass_number: float
    nuclear_mass: float
    energies: np.ndarray
    q_min: float
    q_max: float
    exposure: float
    efficiency: object = None

    @classmethod
    def like(cls, experiment, efficiency=None):
        """The twin of a Woods–Saxon Experiment."""
        nucleus = experiment.target.nucleus
        window = (experiment.q_min, experiment.q_max)
        return cls(
            nucleus.mass_number,
            nucleus.mass,
            experiment.energies,
            *window,
            experiment.exposure,
            efficiency,
        )

    @property
    def events(self):
        return self.energies[(self.energies >= self.q_min) & (self.energies <= self.q_max)]

    def alpha(self, mass):
        reduced = mass * self.nuclear_mass / (mass + self.nuclear_mass)
        return LIGHT_SPEED * np.sqrt(self.nuclear_mass / (2e6 * reduced**2))

    def form_squared(self, energy):
        q = np.sqrt(2e-6 * self.nuclear_mass * energy) / HBAR_C
        x = np.maximum(q * np.sqrt((1.2 * self.mass_number ** (1 / 3)) ** 2 - 5), 3e-4)
        return (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 * np.exp(-(q**2))


def statistics(detector, n_max=2, first_bin=10.0, error_on_error=True, analytic=False):
    """(I_0 … I_nmax, r(Q_min)), their covariance, and the first bin's slope."""
    q, low = detector.events, detector.q_min
    b = min(first_bin, detector.q_max - low)
    u = np.ones(len(q)) if detector.efficiency is None else 1 / detector.efficiency(q)
    base = u / detector.form_squared(q)
    w = np.array([q ** ((n - 1) / 2) * base for n in range(n_max + 1)])
    first = q <= low + b
    count, mean = u[first].sum(), np.average(q[first], weights=u[first])
    k = optimize.brentq(
        lambda k: b / 2 / np.tanh(k * b / 2) - 1 / k - (mean - low - b / 2),
        -60.1 / b,
        60 / b,
        xtol=1e-14,
    )
    x = k * b / 2
    shifted = low + b / 2 + np.log(np.sinh(x) / x) / k
    rate = count / b * np.exp(k * (low - shifted))
    g, beta = 1 - (x / np.sinh(x)) ** 2, 1 / k - b / 2 * (1 + 1 / np.tanh(x))
    rho = np.where(first, u * rate / count * (1 + beta * k**2 / g * (q - mean)), 0.0)
    terms = np.vstack([w, rho])
    covariance = terms @ terms.T
    if analytic:
        slope_variance = k**4 / g**2 * q[first].var() / (count - 1)
        covariance[-1, -1] = rate**2 * (1 / count + beta**2 * slope_variance)
        in_bin, two_up = w[:, first].sum(axis=1), (w * q)[:, first].sum(axis=1)
        bracket = two_up / in_bin - (low + b / 2) + 1 / k - b / 2 / np.tanh(x)
        cross = rate * in_bin * (1 / count + beta * bracket * slope_variance)
        covariance[-1, :-1] = covariance[:-1, -1] = cross
    if error_on_error:
        covariance += np.diag([*np.sqrt((w**4).sum(axis=1)), 0])
    return np.append(w.sum(axis=1), rate), covariance, k


def fit_functions(detector, values, covariance, mass):
    """f for n = −1, 1 … n_max and the cross section, with its covariance."""
    orders = np.array([-1, *range(1, len(values) - 1)])
    edge = (
        2
        * detector.q_min ** ((np.append(orders, 0) + 1) / 2)
        / detector.form_squared(detector.q_min)
    )
    linear = np.zeros((len(edge), len(values)))  # the numerators, then the denominator
    linear[:, -1] = edge
    linear[np.arange(1, len(orders)), orders[1:]] = orders[1:] + 1
    linear[-1, 0] = 1
    sums = linear @ values
    scale = np.append(
        (detector.alpha(mass) / 300) ** orders,
        1e-8
        * detector.exposure
        * detector.mass_number**2
        * np.sqrt(detector.nuclear_mass)
        / (mass + detector.nuclear_mass),
    )
    f = scale * np.append(sums[:-1], 1) / sums[-1]
    jacobian = -np.outer(f, linear[-1]) / sums[-1]
    jacobian[:-1] += scale[:-1, None] * linear[:-1] / sums[-1]
    return f, jacobian @ covariance @ jacobian.T


def moment_chi2(detectors, chosen=slice(None), **options):
    """χ²(mass): the paper's for two detectors, and least squares about common values for more."""
    measured = [statistics(detector, **options)[:2] for detector in detectors]

    def chi2(mass):
        parts = [fit_functions(d, *m, mass) for d, m in zip(detectors, measured, strict=True)]
        parts = [(f[chosen], c[chosen][:, chosen]) for f, c in parts]
        if len(parts) == 2:
            difference = parts[0][0] - parts[1][0]
            return difference @ np.linalg.solve(parts[0][1] + parts[1][1], difference)
        weighted = [(f, np.linalg.inv(c)) for f, c in parts]
        common = np.linalg.solve(sum(w for _, w in weighted), sum(w @ f for f, w in weighted))
        return sum((f - common) @ w @ (f - common) for f, w in weighted)

    return chi2


def matched(detectors, mass):
    """Copies of the detectors, cut to the speeds that they share at this mass."""
    low = max(d.alpha(mass) ** 2 * d.q_min for d in detectors)
    high = min(d.alpha(mass) ** 2 * d.q_max for d in detectors)
    return [
        Detector(
            **vars(d) | {"q_min": low / d.alpha(mass) ** 2, "q_max": high / d.alpha(mass) ** 2}
        )
        for d in detectors
    ]


def smoothstep(x):
    x = np.clip(x, 0, 1)
    return 3 * x**2 - 2 * x**3


def label_table(detectors, mass, taper=0.1, scales=None):
    """p and h for every label (rows) and event (columns), and each event's own label."""
    events = [d.events for d in detectors]
    v = np.concatenate([d.alpha(mass) * np.sqrt(q) for d, q in zip(detectors, events, strict=True)])
    own = np.repeat(np.arange(len(detectors)), [len(q) for q in events])
    w, t = np.empty((2, len(detectors), len(v)))
    for row, d in enumerate(detectors):
        alpha = d.alpha(mass)
        q = (v / alpha) ** 2
        inside = ((q >= d.q_min) & (q <= d.q_max)) | (own == row)
        w[row] = inside * d.exposure * d.mass_number**2 * d.form_squared(q) / alpha**2
        if d.efficiency is not None:
            w[row] *= d.efficiency(q)
        t[row] = smoothstep((1 - np.sqrt(q / d.q_max)) / taper)
        if d.q_min > 0:
            t[row] *= smoothstep((np.sqrt(q / d.q_min) - 1) / taper)
    if scales is not None:
        w *= np.reshape(scales, (-1, 1))
    p = w / w.sum(axis=0)
    a = np.array([[-d.nuclear_mass / (mass + d.nuclear_mass)] for d in detectors])
    mean = (p * t * a).sum(axis=0) / ((p * t).sum(axis=0) + 1e-300)
    return p, t * (a - mean) * v**2, own


def conditional_chi2(detectors, taper=0.1):
    def chi2(mass):
        p, h, own = label_table(detectors, mass, taper)
        return h[own, np.arange(len(own))].sum() ** 2 / (p * h**2).sum()

    return chi2


def minuit_fit(chi2):
    """MIGRAD from 50 GeV, then MINOS at 1σ and 2σ: the mass and both intervals."""
    minuit = Minuit(lambda log_mass: chi2(np.exp(log_mass)), log_mass=np.log(50))
    minuit.limits = np.log([0.1, 1e5])
    if not minuit.migrad().valid:
        return np.nan, []
    best, intervals = minuit.values[0], []
    for sigma in (1, 2):
        minuit.errordef = sigma**2
        error = minuit.minos().merrors[0]
        intervals.append(np.exp([best + error.lower, best + error.upper]))
    return np.exp(best), intervals

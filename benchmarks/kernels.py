"""The kernels against NumPy and wimprates, and how a whole fit grows with the events.

Run on an idle machine:  OMP_NUM_THREADS=1 python benchmarks/kernels.py
"""

import itertools
import tracemalloc
import warnings

import numba
import numpy as np
import twin
from common import best_time, keep, paper_plan

import wimpmass as wm
from wimpmass.methods.moments import equations
from wimpmass.methods.moments.kernels.windows import use_windows


@numba.njit(fastmath={"reassoc"}, error_model="numpy")
def inverse_roots(energies):
    """Σ1/√Q alone, vectorised: the least that I_0 can cost."""
    total = 0.0
    for index in range(len(energies)):
        total += 1 / np.sqrt(energies[index])
    return total


def sums_from_raw_energies():
    """10⁶ unsorted energies to (I_0, I_1, I_2, r) and their covariance."""
    germanium = wm.simulate(paper_plan(events=1e6))[1]
    cost = wm.MomentCost([wm.simulate(paper_plan(events=10))[0], germanium])
    raw = np.concatenate([cost.experiments[0].events, germanium.energies])
    events = cost.events._replace(energies=raw)
    kernel = best_time(lambda: use_windows(cost.detectors, events, cost.moments), 200)
    plain = best_time(lambda: equations.statistics(germanium))
    np.testing.assert_allclose(
        cost.moments.covariance[1], equations.statistics(germanium)[0].covariance, rtol=1e-6
    )
    return {
        "ns_per_event": 1e9 * kernel / len(raw),
        "times_faster_than_twin": plain / kernel,
        "times_np_sum": kernel / best_time(raw.sum, 200),
        "bare_roots_times_np_sum": best_time(lambda: inverse_roots(raw), 200)
        / best_time(raw.sum, 200),
    }


def exact_fit_against_twin():
    """A whole exact fit with both intervals, over the twin's Gaussian fit through iminuit."""
    toys = [wm.simulate(paper_plan(), toy=toy) for toy in range(50)]
    ours = best_time(lambda: [wm.fit(toy).interval(2) for toy in toys], 3)
    plain = best_time(lambda: [twin.minuit_fit(twin.conditional_chi2(toy)) for toy in toys], 3)
    return {"ms": 1e3 * ours / len(toys), "times_twin": ours / plain}


def spectra_against_wimprates():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import wimprates

    energies = np.linspace(0.5, 60, 200)
    theirs = best_time(lambda: wimprates.rate_wimp_std(energies, 50, 1e-45, material="Ge"), 1)
    ours = {
        target: best_time(lambda t=target: wm.recoil_spectrum(t, energies, mass=50), 200)
        for target in ("Ge73", "Ge")
    }
    return {f"times_faster_{target}": theirs / seconds for target, seconds in ours.items()}


def growth():
    """Time and peak memory of building the Experiments and fitting them."""
    rows = []
    for events, method in itertools.product(
        [10**4, 10**5, 10**6, 10**7], ["moments", "conditional"]
    ):
        drawn = wm.simulate(paper_plan(events=events / 2))

        def whole_fit(drawn=drawn, method=method):
            wm.fit([experiment.replace() for experiment in drawn], method).interval(2)

        seconds = best_time(whole_fit, 2)
        tracemalloc.start()
        whole_fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            {"method": method, "events": events, "seconds": seconds, "megabytes": peak / 1e6}
        )
    return rows


if __name__ == "__main__":
    figures = {}
    for benchmark in (
        sums_from_raw_energies,
        exact_fit_against_twin,
        spectra_against_wimprates,
        growth,
    ):
        figures[benchmark.__name__] = benchmark()
        print(benchmark.__name__, figures[benchmark.__name__], flush=True)
    keep("kernels", **figures)

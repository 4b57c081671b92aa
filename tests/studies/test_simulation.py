import numpy as np
import pytest
from common import paper_plan, toys_of
from scipy import integrate, stats

import wimpmass as wm
from wimpmass.detector.sampling import EventSource
from wimpmass.detector.spectra import Spectrum


@pytest.mark.parametrize("mean", [0.3, 50, 3000])
def test_counts_are_poisson_and_independent(mean):
    source = EventSource([Spectrum(np.array([0.0, 1.0]), np.full(2, float(mean)))] * 2)
    counts = np.array([[len(events) for events in source.draw(5, toy)] for toy in range(4000)])
    smooth = stats.poisson.cdf(counts - 1, mean) + stats.poisson.pmf(
        counts, mean
    ) * np.random.default_rng(1).random(counts.shape)
    assert stats.kstest(smooth.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(counts.T)[0, 1]) < 4 / np.sqrt(4000)
    assert abs(np.corrcoef(counts[1:, 0], counts[:-1, 0])[0, 1]) < 4 / np.sqrt(4000)


@pytest.mark.parametrize(
    ("mass", "halo", "low"),
    [
        (50, "shm", 0),
        (0.5, "stream", 0),
        (1e5, {"name": "shifted-maxwellian", "late_infall": 0.25}, 5),
        (5, "shm", 0.98),
    ],
)
def test_events_follow_the_spectrum(mass, halo, low):
    end = wm.maximum_energy(wm.make_halo(halo).v_max, mass, wm.parse_target("Ge76").nucleus.mass)
    q_min = low * end if low < 1 else low
    rate = wm.total_rate("Ge76", mass=mass, halo=halo, q_min=q_min)
    planned = wm.Experiment("Ge76", q_min=q_min, q_max=np.inf, exposure=2e5 / rate)
    (toy,) = wm.simulate([planned], mass=mass, halo=halo, cross_section=1e-45)
    energies = np.linspace(q_min, end, 100_001)
    cumulative = integrate.cumulative_trapezoid(
        wm.recoil_spectrum("Ge76", energies, mass=mass, halo=halo), energies, initial=0
    )
    assert abs(len(toy.events) - 2e5) < 4 * np.sqrt(2e5)
    assert len(toy.events) == len(toy.energies)
    assert stats.kstest(np.interp(toy.events, energies, cumulative / rate), "uniform").pvalue > 1e-3


def test_the_response_against_smearing_event_by_event():
    ideal = wm.Experiment("CaWO4", q_min=0, q_max=np.inf)
    real = ideal.replace(
        q_min=4,
        q_max=30,
        efficiency=([0, 10], [0.2, 0.9]),
        resolution=wm.ResolutionModel(sqrt=0.5),
        background=wm.Background(20_000, "exponential", scale=15),
    )
    settings = {"mass": 40, "expected_events": 3e5}
    true = wm.simulate([ideal], seed=1, **settings)[0].energies
    generator = np.random.default_rng(2)
    true = true[generator.random(len(true)) < np.interp(true, [0, 10], [0.2, 0.9])]
    background = stats.truncexpon.rvs(26 / 15, 4, 15, size=20_000, random_state=generator)
    by_hand = real.replace(
        energies=[*np.abs(generator.normal(true, 0.5 * np.sqrt(true))), *background]
    ).events
    folded = wm.simulate([real], seed=3, **settings)[0].events
    assert abs(len(folded) - len(by_hand)) < 4 * np.sqrt(2 * len(folded))
    assert stats.ks_2samp(folded, by_hand).pvalue > 1e-3


def test_a_toy_depends_on_seed_and_index_alone():
    plan = paper_plan()
    toy = wm.simulate(plan, toy=7)
    swapped = wm.simulate(plan, toy=7, experiments=plan.experiments[::-1], toys=3)
    assert toy[0].energies.tolist() == swapped[1].energies.tolist()
    for other in (
        wm.simulate(plan, toy=8),
        wm.simulate(plan, toy=7, seed=2),
        wm.simulate(plan, toy=1, seed=7),
    ):
        assert not np.intersect1d(toy[0].energies, other[0].energies).size


def test_declared_uncertainties_vary_from_toy_to_toy():
    detector = wm.Experiment(
        "Ge76", q_min=0, q_max=np.inf, exposure_uncertainty=0.1, energy_scale_uncertainty=0.05
    )
    toys = [
        toy[0].events
        for toy in toys_of(wm.StudyPlan([detector], mass=20, expected_events=20_000), 200)
    ]
    counts, means = np.array([(len(events), events.mean()) for events in toys]).T
    assert (counts.std() / counts.mean(), means.std() / means.mean()) == pytest.approx(
        (0.1, 0.05), rel=0.2
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": [20, 50]}, "Choose one"),
        ({"mass": -1}, "mass must be positive"),
        ({"expected_events": None}, "either expected_events or an exposure"),
        ({"expected_events": [5]}, "one entry for each"),
        ({"expected_events": 1e12}, "limit"),
        ({"toys": 10**12}, "toys must lie between"),
        ({"seed": -1}, "seed"),
        ({"methods": ["momets"]}, "moments"),
        ({"calibraton": "exact"}, "calibration"),
    ],
)
def test_a_bad_plan_is_named(changes, message):
    with pytest.raises(wm.InputError, match=message):
        wm.simulate(paper_plan(), **changes)

"""Templates, their variations and an uncertain resolution: in every fit, in toys and in files."""

import boost_histogram as bh
import numpy as np
import pytest
from pyhf.interpolators import code4p

import wimpmass as wm
from wimpmass.detector.nuisances import DetectorState, Nuisances
from wimpmass.detector.spectra import background_events
from wimpmass.model.binned import background_cells
from wimpmass.model.effects import linearised_backgrounds
from wimpmass.model.sample import bin_sample
from wimpmass.studies.simulation import Scenario

EDGES = np.array([3.0, 6, 12, 25, 60])
DOWN, NOMINAL, UP = np.array([[4.0, 3, 2, 1], [3, 3, 2, 2], [2.5, 2, 2.5, 3]])
WIMP = {"mass": 30, "cross_section": 1e-45}
WINDOW = {"q_min": 3, "q_max": 60}


def template(count=10, **options):
    variations = {"tilt": (wm.Bins(EDGES, DOWN), (UP, EDGES))}
    return wm.Background(count, (NOMINAL, EDGES), variations=variations, **options)


def test_a_weighted_histogram_is_a_template():
    histogram = bh.Histogram(
        bh.axis.Variable(1e3 * EDGES, metadata="E [eV]"), storage=bh.storage.Weight()
    )
    histogram.fill([4e3, 5e3, 7e3, 3e4], weight=[0.5, 1.0, 2.0, 0.5])
    germanium = wm.Experiment("Ge", background=wm.Background(8, histogram), **WINDOW)
    found = background_events(germanium, np.array([3, 4.5, 6, 12, 25, 60]))[0]
    np.testing.assert_allclose(found, [1.5, 1.5, 4, 0, 1], atol=1e-6)
    histogram.fill(2e4, weight=-1)
    with pytest.raises(wm.InputError, match="no spectrum can be negative"):
        wm.Background(8, histogram)


@pytest.mark.parametrize(
    ("variations", "message"),
    [
        ({"a": ((UP, EDGES + 1), (UP, EDGES))}, "'a': The templates have different bins"),
        ({"a": ((-UP, EDGES), (UP, EDGES))}, "'a': A bin of the template holds -3"),
        ({"a": (8, 12)}, "8 is no shape"),
        ({"a": wm.Bins(EDGES, UP)}, "in pairs"),
        ([(8, 12)], "by name"),
    ],
)
def test_bad_variations_are_refused(variations, message):
    with pytest.raises(wm.InputError, match=message):
        wm.Background(8, (NOMINAL, EDGES), variations=variations)


def test_an_uncertain_resolution_needs_a_resolution():
    with pytest.raises(wm.InputError, match="needs a Gaussian `resolution`"):
        wm.Experiment("Ge", resolution_uncertainty=0.1, **WINDOW)


@pytest.mark.parametrize("alpha", [-2.6, -1, -0.4, 0.1, 0.85, 1, 3.3, 5])
def test_the_interpolation_is_pyhfs_in_spectra_and_in_the_binned_model(alpha):
    shape = np.array([[[DOWN, NOMINAL, UP]]])
    wanted = 1.2 * np.maximum(NOMINAL + code4p(shape)(np.array([[alpha]]))[0, 0, 0], 0)
    germanium = wm.Experiment("Ge", wm.Bins(EDGES, [1] * 4), background=template(uncertainty=2))
    state = DetectorState(backgrounds=np.array([12.0]), variations={"tilt": alpha})
    np.testing.assert_allclose(background_events(germanium, EDGES, state)[0], wanted, atol=1e-6)
    model = background_cells([germanium], wm.SpinIndependent(), 60.0)
    shifts = np.array([{"tilt": alpha, "background_Ge": 2.0}[n] for n in model.nuisances.names])
    sample = bin_sample(model.tables, model.cell_counts())
    binned = linearised_backgrounds(sample, model.parameter_effects(), shifts)[0]
    np.testing.assert_allclose(binned[:4], wanted, atol=3e-3)


def detectors(scale=10.0, resolution=1.0, *, uncertain):
    """Boron-8 spills over the threshold, and so follows the resolution closely."""
    slope = {"variations": {"slope": (8, 12)}} if uncertain else {}
    backgrounds = [
        wm.Background(3000, "exponential", scale=scale, **slope),
        wm.Neutrinos("8B", flux=1e9),
    ]
    shared = {"resolution": resolution, "resolution_uncertainty": {"noise": 0.1 * uncertain}}
    return [
        wm.Experiment("Ar40", exposure=2e7, background=backgrounds[1], **shared, **WINDOW),
        wm.Experiment("Xe131", exposure=4e6, background=backgrounds, **shared, **WINDOW),
    ]


def test_a_toy_has_the_spectrum_of_its_own_shapes():
    grown = {"background": wm.Neutrinos("8B")}
    planned = [e.replace(exposure=30 * e.exposure, **grown) for e in detectors(uncertain=True)]
    planned[1] = planned[1].replace(background=[template(3e5), wm.Neutrinos("8B")])
    scenario = Scenario(wm.StudyPlan(planned, mass=12, cross_section=1e-46), 12)
    source, edges = scenario.source(), np.array([3, 3.5, 4, 5, 6, 12, 25, 60])
    for toy in range(4):
        truth = Nuisances(scenario.detectors).true_values(0, toy)
        shape = (
            NOMINAL
            + code4p(np.array([[[DOWN, NOMINAL, UP]]]))(np.array([[truth["tilt"]]]))[0, 0, 0]
        )
        shape = np.maximum(shape, 0)
        flux = truth["neutrinos_8B"] / sum(e.background[-1].expected for e in planned)
        real = planned[1].replace(
            resolution=truth["noise"],
            resolution_uncertainty=0,
            background=[wm.Background(3e4 * shape.sum(), (shape, EDGES)), wm.Neutrinos("8B")],
        )
        counts = wm.expected_counts(real, edges, mass=12, cross_section=1e-46)
        wanted = sum(counts.values()) + (flux - 1) * counts["neutrinos_8B"]
        drawn = np.histogram(source.draw(0, toy)[1], edges)[0]
        assert np.abs((drawn - wanted) / np.sqrt(wanted)).max() < 4


@pytest.fixture(scope="module")
def shifted():
    """Expected data of a slope and a resolution that are 1σ off, in detectors that allow for it."""
    real = wm.simulate(detectors(12.0, 0.9, uncertain=False), asimov=True, **WIMP)
    joined = [wm.Bins(e.data.edges[::8], e.data.counts.reshape(-1, 8).sum(axis=1)) for e in real]
    return [e.replace(energies=b) for e, b in zip(detectors(uncertain=True), joined, strict=True)]


@pytest.mark.parametrize(
    "kind", [wm.FixedHaloCost, wm.LikelihoodCost, wm.StreamsCost, wm.ScoreCost]
)
def test_held_at_the_true_shapes_every_cost_finds_the_true_mass(shifted, kind):
    cost = kind(shifted, unconstrained=["slope", "noise"])

    def best(slope, noise):
        minuit = cost.minuit(30)
        minuit.fixto("slope", slope).fixto("noise", noise)
        return minuit.migrad()

    true = best(1, 0.9)
    assert best(0, 0.9).fval > true.fval + 0.5
    assert best(1, 1.0).fval > true.fval + 0.5
    if kind is wm.StreamsCost:  # it is flat over a range of masses, and 0 for a perfect fit
        assert cost(30, *true.values[1:]) < 0.1
    else:
        assert abs(true.values["mass"] - 30) < 0.15 * true.errors["mass"]


def test_the_shapes_survive_a_file(tmp_path):
    planned = detectors(uncertain=True)
    planned[0] = planned[0].replace(background=template())
    data = wm.simulate(planned, **WIMP)
    path = wm.save_analysis(data, tmp_path)
    loaded = wm.load_analysis(path).experiments
    assert loaded[0].background == data[0].background
    assert loaded[1].background[0] == data[1].background[0]
    assert wm.fit(loaded, "score").parameters == wm.fit(data, "score").parameters
    path.write_text(
        '[[experiment]]\ntarget = "Ge"\nevents = []\nq_min = 3\nq_max = 60\n'
        "[[experiment.background]]\nexpected = 10\n"
        f"shape = {{ edges = {EDGES.tolist()}, counts = {NOMINAL.tolist()} }}\n"
        f"variations.tilt = [{{ edges = {EDGES.tolist()}, counts = {DOWN.tolist()} }},"
        f" {{ edges = {EDGES.tolist()}, counts = {UP.tolist()} }}]\n"
    )
    assert wm.load_analysis(path).experiments[0].background == (template(),)


def test_an_uncertain_slope_weakens_a_limit():
    def limit(**options):
        background = wm.Background(3000, "exponential", scale=10, **options)
        planned = [wm.Experiment("Xe131", exposure=1e5, background=background, **WINDOW)]
        data = wm.simulate(planned, mass=30, cross_section=0, asimov=True)
        return wm.upper_limit(data, masses=[15]).cross_sections[0]

    assert limit(variations={"slope": (8, 12)}) > 1.1 * limit()

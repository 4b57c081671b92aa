import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import wimpmass as wm
from wimpmass.detector.nuisances import Nuisances
from wimpmass.io.units import parse_rate

TONNE_YEAR = 365_250.0
BORON, AIR = wm.Neutrinos("8B"), wm.Neutrinos("atmospheric")


def planned(background, target="Xe", **changes):
    defaults = {"q_min": 1, "q_max": 50, "exposure": 10 * TONNE_YEAR}
    return wm.Experiment(target, background=background, **defaults | changes)


def events(*arguments, **changes):
    return planned(*arguments, **changes).background[0].expected


def test_a_line_gives_the_textbook_cross_section():
    # σ = 4.215e-45 cm² × (weak charge × E/MeV)², and the recoils fall linearly to 2E²/M.
    total = 1.44e8 * 4.215e-45 * ((42 - 32 * 0.0452) * 1.44) ** 2 * 6.02214e26 / 73.921 * 86_400
    end = 2 * 1.44**2 / (73.921 * 0.931494)
    for low in (0, end / 2):
        found = events(wm.Neutrinos("pep"), "Ge74", q_min=low, exposure=1, form_factor=np.ones_like)
        assert found == pytest.approx(total * (1 - low / end) ** 2, rel=3e-4)


def test_a_compound_is_the_sum_of_its_elements():
    shares = wm.parse_target("CaWO4").composition
    parts = sum(share * events(BORON, element) for element, share in shares.items())
    assert events(BORON, "CaWO4") == pytest.approx(parts, rel=1e-4)


@pytest.mark.parametrize(
    "source", [BORON, wm.BackgroundRate(1e-4, scale=1.0, before_efficiency=True)], ids=repr
)
def test_recoils_go_through_the_detector_as_in_a_toy_monte_carlo(source):
    generator, count = np.random.default_rng(1), 400_000
    true = planned(source, q_min=0).background[0]
    grid = np.linspace(0, 20, 20_001)
    below = np.cumsum(true.density(grid, 0, 50))
    recoils = np.interp(generator.random(count), below / below[-1], grid)
    recoils = recoils[generator.random(count) < np.interp(recoils, [0.3, 2], [0, 0.9])]
    measured = generator.normal(recoils, 0.4 * np.sqrt(recoils))
    measured = measured[(measured > 1.5) & (generator.random(len(measured)) < 0.8)]
    real = {"efficiency": [[0.3, 0], [2, 0.9]], "resolution": wm.ResolutionModel(sqrt=0.4)}
    found = planned(source, q_min=1.5, measured_efficiency=0.8, **real).background[0]
    assert abs(found.expected / true.expected * count - len(measured)) < 3 * len(measured) ** 0.5
    below = np.cumsum(found.density(grid, 1.5, 50))
    assert stats.kstest(measured, lambda e: np.interp(e, grid, below / below[-1])).pvalue > 0.01


def test_a_users_spectrum_needs_no_normalisation_and_its_flux_scales_the_events():
    energies = np.linspace(0, 18.784, 400)
    positron = 18.784 - energies + 0.511
    hep = (1e3 * energies, 7 * energies**2 * positron * np.sqrt(positron**2 - 0.511**2 + 1e-9))
    own = wm.Neutrinos("mine", flux=2 * 7980, spectrum=hep)
    assert events(own) == pytest.approx(2 * events(wm.Neutrinos("hep")), rel=0.01)


def test_rates_give_their_integrals_and_are_after_the_efficiency_unless_told():
    cases = {
        wm.BackgroundRate(2.0): 2 * 49,
        wm.BackgroundRate(2.0, in_window=True, scale=3): 2,
        wm.BackgroundRate(2.0, scale=3): 6 * (math.exp(-1 / 3) - math.exp(-50 / 3)),
        wm.BackgroundRate([[0, 1], [10, 1], [20, 0]]): 9 + 5,
        wm.BackgroundRate(lambda energy: 1 / energy): math.log(50),
        wm.BackgroundRate(2.0, before_efficiency=True): 49,
        wm.BackgroundRate([[0, 1], [10, 1], [20, 0]], before_efficiency=True): 7,
    }
    for rate, count in cases.items():
        assert events(rate, exposure=1, efficiency=0.5) == pytest.approx(count, rel=1e-4), rate


def line(recoils):
    return stats.norm.pdf(recoils, 33, 0.1)


def in_units_of(gain):
    edges = np.linspace(0, 100, 101)
    matrix = wm.ResponseMatrix(edges, gain * edges, np.eye(100))
    return {"q_min": gain, "q_max": 50 * gain, "response": matrix}


@pytest.mark.parametrize(
    ("rate", "detector", "count"),
    [
        (line, {"resolution": 2}, 1),
        (line, {"resolution": 0.01}, 1),
        (lambda q: 1.0 * (abs(q - 33) < 0.5), {}, 1),
        (lambda q: 1 / q, {}, math.log(50)),
        ([[20, 2], [20.5, 2]], {"quenching": 0.3}, 1),
        (1.0, {"quenching": 0.005}, 49 / 0.005),
        (1.0, in_units_of(1e-3), 49),
        (1.0, {"resolution": 0.1, "efficiency": lambda q: 1 - q / 100}, 49 - 12.495),
    ],
)
def test_a_rate_of_recoils_is_followed_wherever_they_reach_the_window(rate, detector, count):
    source = wm.BackgroundRate(rate, before_efficiency=True)
    assert events(source, exposure=1, **detector) == pytest.approx(count, rel=3e-4)


@settings(max_examples=12)
@given(st.floats(1e-3, 1e3), st.floats(0.5, 3))
def test_changed_settings_give_what_a_new_detector_would(factor, threshold):
    sources = [BORON, wm.BackgroundRate(1e-7, uncertainty=0.1), wm.Background(3, uncertainty=1)]
    changes = {"exposure": factor * TONNE_YEAR} | ({"q_min": threshold} if threshold > 2 else {})
    changed = planned(sources, "Ar40").replace(**changes).background
    assert changed == planned(sources, "Ar40", **changes).background
    assert changed[1].expected == pytest.approx(1e-7 * factor * TONNE_YEAR * 49, rel=0.05)
    assert changed[2].expected == 3


def test_one_flux_is_one_parameter_even_where_it_gives_no_events():
    sources = [BORON, AIR, wm.Neutrinos("pp", uncertainty="free"), wm.Neutrinos("hep")]
    detectors = [planned(sources), planned(sources, "Ge"), planned(sources, "Ar", q_min=30)]
    nuisances = Nuisances(detectors)
    assert nuisances.names == ["neutrinos_8B", "neutrinos_atmospheric", "neutrinos_hep"]
    moved = nuisances.conditions(nuisances.nominal + nuisances.widths).backgrounds
    assert moved == pytest.approx(nuisances.expected * np.tile([1.02, 1.25, 1, 1.3], 3))


@pytest.mark.parametrize("method", ["score", "likelihood"])
def test_a_fit_finds_a_flux_that_was_declared_wrongly(method):
    def pair(boron):
        sources = [boron, AIR, wm.Neutrinos("pp")]
        return [planned(sources, target, q_max=60, resolution=0.2) for target in ("Ar", "Ge")]

    data = wm.simulate(pair(wm.Neutrinos("8B", uncertainty=0)), mass=60, cross_section=1e-46)
    halved = pair(wm.Neutrinos("8B", flux=2.58e6, uncertainty="free"))
    result = wm.fit(
        [e.replace(energies=d.energies) for e, d in zip(halved, data, strict=True)], method
    )
    fitted = result.parameters["neutrinos_8B"]
    assert abs(fitted["value"] - sum(e.background[0].expected for e in data)) < 3 * fitted["error"]
    assert result.p_value(60) > 0.003
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["detectors"][0]["background"][0]["source"]["flux"] == 2.58e6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wm.Neutrinos("atmospherik"), "Did you mean 'atmospheric'"),
        (lambda: wm.Neutrinos("8B", uncertainty=4), "fraction"),
        (lambda: wm.Neutrinos("8B", spectrum=[[0, 0], [7, 1], [15, 0]]), "MeV"),
        (lambda: wm.Neutrinos("8B", spectrum=[[0, 0], [7e3, -1], [15e3, 2]]), "negative"),
        (lambda: planned(BORON, exposure=None), "exposure"),
        (lambda: planned([BORON, wm.Neutrinos("B8", name="again")]), "twice"),
        (lambda: planned(wm.BackgroundRate(1.0), q_max=math.inf), "finite q_max"),
        (lambda: planned(wm.BackgroundRate([[100, 1], [200, 1]])), "energy unit"),
        (lambda: wm.BackgroundRate(1.0, in_window=True, before_efficiency=True), "per keV"),
        (lambda: wm.BackgroundRate([[0, 1], [9, 1]], scale=2), "one number"),
        (lambda: planned(wm.BackgroundRate(lambda q: 9 - q, before_efficiency=True)), "negative"),
    ],
)
def test_bad_sources_are_refused(make, message):
    with pytest.raises(wm.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (wm.Neutrinos("8B", flux=5e6, name="own"), "flux"),
        (wm.Neutrinos("8B", uncertainty=0), "uncertainty"),
        (wm.Background(3, uncertainty=1, name="neutrinos_8B"), "Rename"),
    ],
)
def test_detectors_must_agree_on_a_flux(other, message):
    with pytest.raises(wm.InputError, match=message):
        wm.simulate([planned(BORON), planned(other, "Ge")], mass=50, cross_section=0)


def test_sources_survive_files_and_pickles(tmp_path):
    sources = [
        wm.Neutrinos("8B", uncertainty="free"),
        wm.Neutrinos("reactor", flux=1e5, spectrum=[[0, 3], [9e3, 0.1], [12e3, 0]], name="ν"),
        wm.BackgroundRate(1e-7, uncertainty=0.1, in_window=True, scale=4),
        wm.BackgroundRate([[0, 1e-8], [20, 3e-8], [30, 0]], before_efficiency=True),
        wm.BackgroundRate(1e-8, name="leakage"),
    ]
    xenon = planned(sources, efficiency=0.5)
    (loaded,) = wm.load_analysis(wm.save_analysis([xenon], tmp_path)).experiments
    for copy in (loaded, pickle.loads(pickle.dumps(xenon))):
        assert [one.source for one in copy.background] == sources
        assert copy.replace(exposure=1e5).background == xenon.replace(exposure=1e5).background


def test_a_checkpoint_tells_one_flux_from_another(tmp_path):
    def run(boron):
        detectors = [planned(boron, target, exposure=1e5) for target in ("Ar", "Ge")]
        return wm.study(detectors, mass=50, cross_section=1e-45, toys=4, out=tmp_path, workers=1)

    assert run(BORON).to_dict() == run(wm.Neutrinos("B8")).to_dict()
    with pytest.raises(wm.InputError, match="settings"):
        run(wm.Neutrinos("8B", flux=5.25e6))


def background_from(tmp_path, text):
    path = tmp_path / "analysis.toml"
    path.write_text(
        '[[experiment]]\ntarget = "Xe"\nevents = []\nq_min = 1\nq_max = 51\n'
        f'exposure = "10 t yr"\nbackground = {text}\n'
    )
    return wm.load_analysis(path).experiments[0].background[0]


def test_files_give_rates_and_spectra_in_their_own_units(tmp_path):
    (tmp_path / "210Pb.csv").write_text("energy [eV],rate\n0,2\n30000,2\n60000,2\n")
    (tmp_path / "flux.csv").write_text("energy_MeV,flux\n0,0\n7,1\n16,0\n")
    own = events(wm.Neutrinos("8B", spectrum=[[0, 0], [7e3, 1], [16e3, 0]]))
    for text, count in {
        '{ rate = "2e-3 / (keV t yr)" }': 1,
        '{ rate = "0.3 per tonne-year", scale = 5 }': 3,
        "{ rate = 1e-6 }": 182.625,
        '{ rate = "210Pb.csv", rate_unit = "/ (keV t yr)" }': 1000,
        '{ neutrinos = "8B", spectrum = "flux.csv" }': own,
    }.items():
        assert background_from(tmp_path, text).expected == pytest.approx(count), text
    for text, message in {
        '{ rate = "210Pb.csv" }': "rate_unit",
        '{ rate = "210Pb.csv", rate_unit = "/ (t yr)" }': "per energy",
        "{ rate = 1, expected = 2 }": "just one",
        '{ neutrino = "8B" }': "Did you mean 'neutrinos'",
        '{ neutrinos = "8B", spectrum = 3 }': "table",
    }.items():
        with pytest.raises(wm.InputError, match=message):
            background_from(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "dru"),
    [
        ("2 dru", 2),
        ("2 mdru", 2e-3),
        ("2 events/keV/kg/day", 2),
        ("2 counts per eV, gram and hour", 2e6 * 24),
        ("2 keV⁻¹ t⁻¹ yr⁻¹", 2 / TONNE_YEAR),
        ("2/(keVee·tonnes·s)", 2 * 86.4),
    ],
)
def test_units_of_a_rate(text, dru):
    number, unit = parse_rate(text)
    assert (number * unit.factor, unit.per_energy) == (pytest.approx(dru), True)


@pytest.mark.parametrize("text", ["2 keV t yr", "2 / (keV t)", "2 keV t^-1 yr^-1", "2 / t / t / d"])
def test_unclear_units_of_a_rate_are_refused(text):
    with pytest.raises(wm.InputError, match="Unknown unit"):
        parse_rate(text)

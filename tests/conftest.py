import json
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import wimpmass as wm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(params=["no-threshold", "threshold"])
def reference(request):
    """Experiments, and their values from a separate NumPy implementation."""
    folder = Path(__file__).parent / "reference" / request.param
    expected = json.loads((folder / "expected.json").read_text())
    return list(wm.load_analysis(folder / "analysis.toml").experiments), expected


@pytest.fixture(scope="session")
def pair():
    """Si-28 and Ge-76 above 3 keV, with about 380 events each from a WIMP of 30 GeV."""
    return wm.load_analysis(Path(__file__).parent / "reference/threshold/analysis.toml").experiments


@pytest.fixture(scope="session")
def trio():
    windows = {"Ar40": (8, 90), "Ge73": (3, 100), "Xe131": (5, 45)}
    planned = [
        wm.Experiment(target, q_min=low, q_max=high, form_factor="woods-saxon")
        for target, (low, high) in windows.items()
    ]
    return wm.simulate(planned, mass=60, expected_events=300, seed=3)


@pytest.fixture(scope="session")
def messy():
    """Planned detectors with all that real ones have, and about 500 events each at 50 GeV."""
    shared = {
        "q_min": 3,
        "q_max": 80,
        "efficiency": [[0, 0.1], [8, 0.8], [100, 0.9]],
        "resolution": wm.ResolutionModel(0.2, 0.2),
        "exposure_uncertainty": {"livetime": 0.05},
        "energy_scale_uncertainty": 0.02,
    }
    neutrons = wm.Background(30, "exponential", 6, scale=10, name="neutrons")
    return [
        wm.Experiment(
            "CF4", exposure=1e7, background=neutrons, efficiency_uncertainty=0.03, **shared
        ),
        wm.Experiment(
            "Ge",
            exposure=1e6,
            background=[neutrons, wm.Background(60, uncertainty="free")],
            efficiency_uncertainty=[[0, 0.3], [10, 0.0]],
            **shared,
        ),
    ]


@pytest.fixture(autouse=True, scope="session")
def _examples_from_the_seed_alone():
    """Hypothesis also draws the constants of the modules that are loaded, which vary by run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(providers, "_get_local_constants", providers.Constants)
        yield

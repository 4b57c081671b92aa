"""Numbers that carry a unit are converted, or refused; the unit is never just dropped."""

import astropy.table
import astropy.units
import numpy as np
import pandas as pd
import pint
import pytest

import wimpmass as wm
from wimpmass.detector.data import Bins


@pytest.fixture(scope="module", params=["astropy", "pint"])
def q(request):
    quantity = (
        astropy.units.Quantity if request.param == "astropy" else pint.UnitRegistry().Quantity
    )
    return lambda value, unit: quantity(np.array(value, float)[()], unit)


def germanium(energies=(), **settings):
    return wm.Experiment("Ge76", energies, **{"q_min": 1, "q_max": 100} | settings)


def test_energies(q):
    for given in (q([8200, 9500], "eV"), [q(8200, "eV"), q(0.0095, "MeV")]):
        assert germanium(given).events == pytest.approx([8.2, 9.5])
    assert Bins(q([0, 500], "eV"), [3]).edges == pytest.approx([0, 0.5])
    assert wm.recoil_spectrum("Ge76", q([8200], "eV"), mass=50) == pytest.approx(
        wm.recoil_spectrum("Ge76", [8.2], mass=50), rel=1e-12
    )


def test_a_tables_column():
    assert germanium(astropy.table.Column([8200, 9500], unit="eV")).events == pytest.approx(
        [8.2, 9.5]
    )
    assert germanium(astropy.table.Column([8.2])).events == [8.2]
    assert germanium(pd.Series([8.2, 9.5], index=["a", "b"])).events.tolist() == [8.2, 9.5]


def test_single_numbers(q):
    detector = germanium(
        q_min=q(500, "eV"), exposure=q(2, "kg*yr"), resolution=q(50, "eV"), efficiency=q(80, "%")
    )
    found = (detector.q_min, detector.exposure, detector.resolution, detector.efficiency)
    assert found == pytest.approx((0.5, 730.5, 0.05, 0.8))
    assert wm.make_halo("shm", v0=q(220_000, "m/s")).v0 == pytest.approx(220)


def test_curves(q):
    energies = q([2000, 6000], "eV")
    rows = [[q(2000, "eV"), 0.2], [q(6000, "eV"), 0.6]]
    for table in ((energies, [0.2, 0.6]), (energies, q([20, 60], "%")), rows):
        assert germanium(efficiency=table).acceptance(4) == pytest.approx(0.4)
    assert germanium(resolution=(energies, q([20, 60], "eV"))).resolution(4) == pytest.approx(0.04)
    assert wm.Background(1, (energies, q([1, 1], "1/eV"))).density(4, 0, 9) == pytest.approx(0.25)
    assert wm.TabulatedHalo(q([0, 2e5, 6e5], "m/s"), [0, 7, 0]).v_max == pytest.approx(600)


def test_what_cannot_be_converted_is_refused(q):
    for settings in (
        {"energies": q([8.2], "m")},
        {"efficiency": q([[2000, 0.2], [6000, 0.6]], "eV")},
        {"exposure": q(5, "kg")},
    ):
        with pytest.raises(wm.InputError, match="cannot be converted"):
            germanium(**settings)

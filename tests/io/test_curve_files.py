"""Efficiencies, backgrounds, resolutions and halos in files."""

import numpy as np
import pytest

from wimpmass._util.errors import InputError
from wimpmass.io.curve_files import read_background, read_efficiency, read_resolution
from wimpmass.io.halo_files import read_halo

HEPDATA = """\
independent_variables:
- header: {name: '$E_{\\rm R}$', units: eV}
  values:
  - {low: 500, high: 1500}
  - {value: 2000}
  - {value: 4.0e3, low: 3000, high: 6000}
dependent_variables:
- header: {name: Efficiency}
  qualifiers: [{name: TARGET, value: Xe}]
  values:
  - {value: 0.25, errors: [{symerror: 5%}]}
  - {value: 0.5}
  - {value: 0.75}
"""

SAME_CURVE = {
    "bare": "1 0.25\n2 0.5\n4 0.75\n",
    "unsorted and doubled": "4, 0.75\n1, 0.25\n2, 0.5\n2, 0.5\n",
    "semicolons": "1;0,25\n2;0,5\n4;0,75\n",
    "tabs and decimal commas": "1,0\t0,25\n2,0\t0,5\n4,0\t0,75\n",
    "doubled tabs": "1\t\t0.25\n2\t\t0.5\n4\t\t0.75\n",
    "eV": "# Energy [eVnr]\tEfficiency\n1000\t0.25\n2000\t0.5\n4000\t0.75\n",
    "swapped": "eff,energy\n0.25,1\n0.5,2\n0.75,4\n",
    "index and errors": ",E,eff_err,eff\n0,1,0.1,0.25\n1,2,0.1,0.5\n2,4,0.1,0.75\n",
    "ragged": "Energy,Efficiency,Exposure\n1,0.25,10.9\n2,0.5,\n4,0.75\n",
    "percent header": "E [keV]  Acceptance [%]\n1 25\n2 50\n4 75\n",
    "percent cells": "1,25%\n2,50 %\n4,75%\n",
    "mathematica": "{{1., 2.5*^-1},\n {2, 0.5}, {4., 0.75}}",
    "mathematica rows": "{1., 0.25}\n{2, 0.5}\n{4., 0.75}\n",
    "hepdata yaml": HEPDATA,
    "hepdata csv": "#: name: Figure 2\n#: TARGET,Xe\n"
    "E [KEV],Efficiency,stat +,stat -\n1,0.25,5%,-5%\n2,0.5,5%,-5%\n4,0.75,5%,-5%\n",
    "json": '{"energy": [1000, 2000, 4000], "efficiency": [0.25, 0.5, 0.75], "unit": "eV"}',
}


@pytest.mark.parametrize("form", SAME_CURVE)
def test_every_form_gives_the_same_efficiency(write, form):
    reading = read_efficiency(write(SAME_CURVE[form]))
    assert reading.value.x.tolist() == [1, 2, 4]
    assert reading.value.y.tolist() == [0.25, 0.5, 0.75]
    assert reading.notes == ()


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        ("1 -0.001\n2 1.004\n", [0, 1], "clipped"),
        ("1 25\n2 50\n", [0.25, 0.5], "percentages"),
        ("E,eff (%)\n1,0.25\n2,0.5\n", [0.25, 0.5], "read as fractions"),
        ("E (keVee),eff\n1,0.25\n2,0.5\n", [0.25, 0.5], "not nuclear-recoil"),
    ],
)
def test_a_traced_efficiency_is_mended_with_a_note(write, content, values, note):
    reading = read_efficiency(write(content))
    assert reading.value.y.tolist() == values
    assert len(reading.notes) == 1
    assert note in reading.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2\n", "needs two columns"),
        ("1 0.5\n", "at least two different points"),
        ("1 0.5\n2 1.5\n", "Give fractions"),
        ("1 0.5\n2 nan\n", "line 2: the value is NaN"),
        ("1 0.5 0.4\n2 0.6 0.5\n", "could be in column 1, column 2"),
        ("E_low,eff\n0,0.5\n1,0.6\n", "one edge is no axis"),
        (HEPDATA.replace("value: 0.5", "value: none"), "entry 1 .*not a number"),
        (HEPDATA.replace("  - {value: 0.5}\n", ""), "equal length"),
        (HEPDATA.replace("header", "title"), "not a HEPData table"),
        (HEPDATA + "  - {", "not valid YAML"),
        (HEPDATA.replace("0.75", "!!python/name:math.pi x"), "'x' is not a number"),
    ],
)
def test_bad_curves(write, content, message):
    with pytest.raises(InputError, match=rf"table\.txt.*{message}"):
        read_efficiency(write(content))


def test_column_picks_the_values_and_unit_scales_the_energies(write):
    path = write("1000 0.5 0.25\n2000 0.6 0.75\n")
    assert read_efficiency(path, column=2, unit="eV").value(1.5) == 0.5
    with pytest.raises(InputError, match="runs along"):
        read_efficiency(path, column=0)


def test_outside_its_range_an_efficiency_holds_and_a_background_is_zero(write):
    path = write("1 0.25\n2 0.5\n")
    assert read_efficiency(path).value([0, 9]).tolist() == [0.25, 0.5]
    assert read_background(path).value([0, 9]).tolist() == [0, 0]


def test_the_unit_of_a_rate_is_not_that_of_the_energy(write):
    reading = read_background(write("# rate in counts/eV/kg\nE,dR/dE [1/eV]\n1,90\n2,30\n"))
    assert reading.value(1.5) == 60


@pytest.mark.parametrize("header", ["E [eV],sigma\n1000,5\n2000", "E [keV],sigma [eV]\n1,5\n2"])
def test_a_resolution_is_converted_too(write, header):
    assert read_resolution(write(f"{header},7\n")).value(1.5) == pytest.approx(0.006)


def test_a_full_width_is_not_taken_for_sigma(write):
    with pytest.raises(InputError, match=r"2\.355"):
        read_resolution(write("E,FWHM\n1,0.1\n2,0.2\n"))


@pytest.mark.parametrize(
    ("header", "scale", "unit"),
    [("v,density", 1, None), ("speed [m/s],f", 1e3, None), ("v,f(v)", 1 / 299792.458, "c")],
)
def test_a_halo_is_normalised_in_km_per_second(write, header, scale, unit):
    rows = [f"{speed * scale},{value}," for speed, value in [(0, 0), (200, 7), (600, 0)]]
    reading = read_halo(write("\n".join([header, *rows])), unit=unit)
    assert np.allclose(reading.value.speed_density([200, 400]), [1 / 300, 1 / 600])
    assert reading.notes == ()


def test_doubtful_halos(write):
    with pytest.raises(InputError, match='unit = "c"'):
        read_halo(write("0 0\n0.001 2\n0.002 0\n"))
    (note,) = read_halo(write("v [m/s],f\n0,0\n200,2\n"), unit="km/s").notes
    assert "header says m/s" in note
    with pytest.raises(InputError, match=r"table\.txt.*must be positive"):
        read_halo(write("0 0\n200 2\n600 -1\n"))

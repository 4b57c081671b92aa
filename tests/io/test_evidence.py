"""Titles, remarks, indices and neighbouring curves never change what a file is read as."""

import numpy as np
import pytest

import wimpmass as wm

EVENTS = [12.7, 4.3, 8.1]
TWO_COLUMNS = "12.7 0.11\n4.3 0.08\n8.1 0.02\n"
CURVE = "2 0.1\n5 0.5\n10 0.8\n"


def is_the_curve(reading):
    return (reading.value.x.tolist(), reading.value.y.tolist()) == ([2, 5, 10], [0.1, 0.5, 0.8])


@pytest.mark.parametrize(
    "title",
    [
        "# Deposited energy [keV]",
        "# Germanium energies",
        "# Event energy [keV]",
        "# Ge76 energy",
        "# Low energy",
        "# Quality energy",
        "Measured energy [keV]",
        "Silicon energies",
        "# Germanium, recoil energies",
    ],
)
def test_a_title_is_not_split_into_names(write, follow, title):
    path = write(f"{title}\n{TWO_COLUMNS}")
    with pytest.raises(wm.InputError, match="may be a title"):
        wm.read_events(path)
    with pytest.raises(wm.InputError, match="may be a title"):
        wm.read_events(path, column="energy")
    assert follow(wm.read_events, path)[0].value.tolist() == EVENTS


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("# energy error", None),
        ("# E [keV] quality", None),
        ("# energy\tfit quality", None),
        ("# E_nr chi2", None),
        ("# heat light", "heat"),
        ("energy quality", None),
    ],
)
def test_a_plain_list_of_names_is_a_header(write, header, column):
    assert wm.read_events(write(f"{header}\n{TWO_COLUMNS}"), column=column).value.tolist() == EVENTS


@pytest.mark.parametrize(
    "titles",
    [
        "# Measured energy [keV]\n# Efficiency",
        "# Efficiency curve",
        "# Efficiency Germanium",
        "# Efficiency, Germanium",
        "Acceptance spectrum",
        "# True energy",
    ],
)
def test_a_title_does_not_swap_the_axes(write, titles):
    assert is_the_curve(wm.read_efficiency(write(f"{titles}\n{CURVE}")))


@pytest.mark.parametrize(
    "remark",
    [
        "WIMP mass [GeV]: 50",
        "Neutron energy [MeV] = 2.45",
        "mass in GeV",
        "threshold [eV]",
        "Mean work function [eV]: 13.6",
        "resolution (eV) 5",
    ],
)
def test_a_remark_on_something_else_gives_no_unit(write, remark):
    for header in ("# E\n", ""):
        reading = wm.read_events(write(f"# {remark}\n{header}12.7\n4.3\n8.1\n"))
        assert (reading.value.tolist(), reading.notes) == (EVENTS, ())
    for unit in (None, "keV"):
        assert is_the_curve(wm.read_efficiency(write(f"# {remark}\n# E eff\n{CURVE}"), unit=unit))


@pytest.mark.parametrize(
    "text",
    [
        "# all in eV\n{}",
        "# Beam energy [MeV]\n{}",
        "# energies in eV, threshold 30 eV\n{}",
        "# Energies in eV: 3 events\nE\n{}",
        "{}# unit: eV\n",
        "# E [keV]\n{}# E [eV]\n",
    ],
)
def test_a_remark_on_the_unit_raises_a_question_that_the_user_settles(write, follow, text):
    path = write(text.format("12.7\n4.3\n8.1\n"))
    with pytest.raises(wm.InputError, match=r"may be in keV.*or in M?eV, as in the remark"):
        wm.read_events(path)
    in_kev, other = follow(wm.read_events, path)
    assert (in_kev.value.tolist(), in_kev.notes) == (EVENTS, ())
    assert other.value / EVENTS == pytest.approx(1e3 if "MeV" in text else 1e-3)


@pytest.mark.parametrize("title", ["WIMP mass [GeV]: 50", "WIMP mass in GeV", "threshold [eV]"])
def test_such_a_remark_need_not_be_a_comment(write, title):
    assert wm.read_events(write(f"{title}\n12.7\n4.3\n8.1\n")).value.tolist() == EVENTS


@pytest.mark.parametrize("name", ["mass [GeV]", "beam energy [MeV]"])
def test_a_constant_beside_the_events_is_not_taken_for_them(write, name):
    with pytest.raises(wm.InputError, match="Set column"):
        wm.read_events(write(f"{name},heat\n50,12.7\n50,4.3\n"))


def test_a_header_outranks_a_remark(write):
    assert wm.read_events(write("# all in MeV\nE [eV]\n1500\n")).value == [1.5]


@pytest.mark.parametrize("name", ["log10(E/keV)", "Energy [10^3 eV]", "E / 100 eV", "ln energy"])
def test_a_rescaled_column_is_not_taken_for_energies(write, follow, name):
    path = write(f"{name}\n1.5\n")
    with pytest.raises(wm.InputError, match="logarithm, or has a factor"):
        wm.read_events(path)
    assert follow(wm.read_events, path)


def indexed(header, indices=(0, 1, 2)):
    rows = (
        f"{i},{row.replace(' ', ',')}\n" for i, row in zip(indices, CURVE.splitlines(), strict=True)
    )
    return header + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        indexed(",x,efficiency\n"),
        indexed(",recoil_axis,accepted\n", (3, 7, 8)),
        indexed("Unnamed: 0,T,eff\n"),
        indexed('"","x","y"\n', (1, 2, 3)),
        indexed("index,T,eff\n"),
        indexed(",0,1\n"),
    ],
)
def test_an_index_is_no_axis(write, text):
    assert is_the_curve(wm.read_efficiency(write(text)))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (indexed(""), "could be in"),
        (indexed("k,T,eff\n", (1, 2, 3)), "may just count the rows"),
        ("0.1 2\n0.5 5\n0.8 10\n", "along column 0 or along column 1"),
        ("# E [keV] Germanium\n0.1 2\n0.5 5\n0.8 10\n", "along column 0 .* or along column 1"),
        ("eff,T\n0.1,2\n0.5,5\n0.8,10\n", "along column 1 .* or along column 0"),
        ("E_ee,E_nr,eff\n1,2,0.1\n3,5,0.5\n4,10,0.8\n", "several columns could be the axis"),
    ],
)
def test_two_readings_of_a_curve_are_both_offered(write, follow, text, doubt):
    with pytest.raises(wm.InputError, match=doubt):
        wm.read_efficiency(write(text))
    assert any(map(is_the_curve, follow(wm.read_efficiency, write(text))))


def test_a_series_from_pandas_has_no_energies_if_its_index_counts_rows(write):
    assert is_the_curve(wm.read_efficiency(write(",efficiency\n" + CURVE.replace(" ", ","))))
    with pytest.raises(wm.InputError, match="an index or one edge is no axis"):
        wm.read_efficiency(write(",efficiency\n0,0.1\n1,0.5\n2,0.8\n"))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("E_Si,eff_Si,E_Ge,eff_Ge\n2,0.1,20,0.3\n5,0.5,40,0.6\n", "eff_Ge"),
        ("E_Ge,E_Si,eff_Si,eff_Ge\n20,2,0.1,0.3\n40,5,0.5,0.6\n", "eff_Ge"),
        ("eff_1,E_1,eff_2,E_2\n0.1,2,0.3,20\n0.5,5,0.6,40\n", "eff_2"),
        ("X,Y,X,Y\n2,0.1,20,0.3\n5,0.5,40,0.6\n", 3),
        ("E [keV],Si,E [eV],Ge\n2,0.1,2e4,0.3\n5,0.5,4e4,0.6\n9,0.7,,\n", "Ge"),
    ],
)
def test_values_go_with_their_own_axis(write, text, column):
    curve = wm.read_efficiency(write(text), column=column).value
    assert (curve.x.tolist(), curve.y.tolist()) == ([20, 40], [0.3, 0.6])


def test_curves_side_by_side_without_names_need_their_axis(write, follow):
    path = write("2 0.1 20 0.3\n5 0.5 40 0.6\n")
    with pytest.raises(wm.InputError, match="side by side"):
        wm.read_efficiency(path, column=3)
    axes = [one.value.x.tolist() for one in follow(wm.read_efficiency, path, column=3)]
    assert axes == [[2, 5], [20, 40]]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (f"E eff\n{CURVE}E eff\n2 0.2\n5 0.3\n10 0.4\n", "a second table starts here"),
        (f"E eff\n{CURVE}# E eff\n2 0.2\n5 0.3\n10 0.4\n", "two curves"),
        (f"{CURVE}3 0.01\n6 0.02\n11 0.03\n", "two curves"),
        ("E,of,eff\n2,Si,0.1\n2,Ge,0.2\n5,Si,0.5\n5,Ge,0.3\n9,Si,0.8\n9,Ge,0.4\n", "two curves"),
    ],
)
def test_two_curves_are_never_merged(write, text, doubt):
    with pytest.raises(wm.InputError, match=doubt):
        wm.read_efficiency(write(text))


@pytest.mark.parametrize("text", ["2 5 10\n0.1 0.5 0.8\n", "[[2, 5, 10], [0.1, 0.5, 0.8]]"])
def test_a_curve_written_across_the_page_is_not_read_downwards(write, text):
    with pytest.raises(wm.InputError, match="across the page"):
        wm.read_efficiency(write(text), column=1)


@pytest.mark.parametrize("axis", ["E", "T"])
def test_a_band_of_the_values_is_not_taken_for_bins(write, axis):
    text = f"{axis},eff,low,high\n2,0.1,0,0.3\n5,0.5,0.3,0.6\n10,0.8,0.7,0.9\n"
    assert is_the_curve(wm.read_efficiency(write(text)))


def test_logarithms_are_not_taken_for_values(write):
    with pytest.raises(wm.InputError, match="is a logarithm"):
        wm.read_background(write("E,log10(rate)\n1,3\n2,2\n"))


@pytest.mark.parametrize("remark", ["sigma in eV", "FWHM"])
def test_a_remark_on_a_resolution_is_not_passed_over(write, remark):
    with pytest.raises(wm.InputError, match=r"header such as: (.*)") as caught:
        wm.read_resolution(write(f"# {remark}\n1 5\n2 7\n"))
    header = str(caught.value).rpartition(": ")[2]
    assert wm.read_resolution(write(f"# {remark}\n{header}\n1 5\n2 7\n")).value(1) == 0.005


ETA_ROWS = "0 4e-3 4e-3\n200 2e-3 2e-3\n600 0 0\n"


@pytest.mark.parametrize(
    "header", ["# v_min g00 g01\n# [km/s] [(km/s)^-1]\n", "vmin a b\n", "", "v f g\n"]
)
def test_a_table_of_eta_is_offered_as_such(write, follow, header):
    path = write(header + ETA_ROWS)
    with pytest.raises(wm.InputError, match=r'hold η\(v\).*quantity = "eta"'):
        wm.read_halo(path, column=1)
    as_eta, as_density = (one.value for one in follow(wm.read_halo, path, column=1))
    assert as_eta.eta([0, 100, 400, 700]) == pytest.approx([4e-3, 3e-3, 1e-3, 0])
    assert as_density.speed_density(100) == pytest.approx(3e-3)


def test_a_column_named_eta_gives_the_spectrum_of_its_halo(write):
    speeds = np.linspace(0, 800, 801)
    rows = zip(speeds * 1e3, wm.make_halo("shm").eta(speeds), strict=True)
    halo = wm.read_halo(write("v [m/s],eta\n" + "".join(f"{v},{e}\n" for v, e in rows))).value
    ours, exact = (wm.total_rate("Xe", mass=30, halo=h, q_min=3, q_max=50) for h in (halo, "shm"))
    assert ours == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("scale", [1e3, 1e5, 1 / 299792.458])
def test_speeds_in_another_unit_are_refused_with_that_unit(write, follow, scale):
    path = write(f"0 0\n{200 * scale} 7\n{600 * scale} 0\n")
    with pytest.raises(wm.InputError, match="no halo's speeds"):
        wm.read_halo(path)
    assert [one.value.v_max for one in follow(wm.read_halo, path)] == [pytest.approx(600)]


EVENTS_IN = (wm.read_events, lambda value: value.tolist() == [1.5, 2.5, 4.5])
BINS_IN = (wm.read_bins, lambda value: value.counts.tolist() == [9, 5])


@pytest.mark.parametrize(
    ("reader", "is_right", "text", "advice", "mended"),
    [
        (*EVENTS_IN, "1.5\nlost\n2.5\n4.5", "start the line with #", "1.5\n#lost\n2.5\n4.5"),
        (*EVENTS_IN, "1.5\n2.5\n4.5\nSum: 3", "start the line with #", "1.5\n2.5\n4.5\n#Sum: 3"),
        (*EVENTS_IN, "2024\n# E\n1.5\n2.5\n4.5", "with #", "#2024\n# E\n1.5\n2.5\n4.5"),
        (*EVENTS_IN, "t,E\n7,1.5\n8,\n9,4.5", "Fill it in", "t,E\n7,1.5\n8,2.5\n9,4.5"),
        (*EVENTS_IN, "1,5\n2,5\n4,5\n", "put the column's name", "energy\n1,5\n2,5\n4,5\n"),
        (*EVENTS_IN, "1.5\n2,500\n4.5", "with a decimal point", "1.5\n2.500\n4.5"),
        (*EVENTS_IN, "{'E': [1.5, 2.5, 4.5]}", "double quotes", '{"E": [1.5, 2.5, 4.5]}'),
        (*BINS_IN, "E,counts\n1,9\n3,5", "named low, high and", "low,high,counts\n0,2,9\n2,4,5"),
        (*BINS_IN, "E,counts\n1,9\n3,5", "centre and counts", "centre,counts\n1,9\n3,5"),
        (
            *BINS_IN,
            "low,high,rate\n0,2,9\n2,4,5",
            "name it counts",
            "low,high,counts\n0,2,9\n2,4,5",
        ),
    ],
)
def test_advice_to_change_a_file_works(write, reader, is_right, text, advice, mended):
    with pytest.raises(wm.InputError, match=advice):
        reader(write(text))
    assert is_right(reader(write(mended)).value)

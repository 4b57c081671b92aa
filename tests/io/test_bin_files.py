"""Tables of bins: as observed counts, and as curves that keep their edges."""

import itertools
import json

import numpy as np
import pytest
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

import wimpmass as wm
from wimpmass.detector.data import Bins
from wimpmass.io.events import read_events_or_bins

EDGES, COUNTS = [0, 10, 20, 100], [100, 100, 800]
ROWS = "0,10,100\n10,20,100\n20,100,800\n"


def hepdata(name="Observed", counts=COUNTS):
    bins = [{"low": low, "high": high} for low, high in itertools.pairwise(EDGES)]
    return {
        "independent_variables": [{"header": {"name": "E", "units": "KEV"}, "values": bins}],
        "dependent_variables": [
            {"header": {"name": name}, "values": [{"value": count} for count in counts]}
        ],
    }


SAME_BINS = {
    "named": "low,high,counts\n" + ROWS,
    "bare": ROWS,
    "comment": "# Emin Emax N\n" + ROWS.replace(",", " "),
    "eV once": "from [eV];to;events\n0;10000;100\n10000;20000;100\n20000;100000;800\n",
    "index, centres and errors": ",E,E_lo,E_hi,counts,counts_err\n"
    "0,5,0,10,100,10\n1,15,10,20,100,10\n2,60,20,100,800,28\n",
    "observed beside expected": "E low,E high,Expected events,Observed\n"
    "0,10,90.5,100\n10,20,95.5,100\n20,100,790.5,800\n",
    "descending": "low,high,counts\n20,100,800\n10,20,100\n0,10,100\n",
    "hepdata csv": "#: name: Table 1\nE [KEV],E [KEV] LOW,E [KEV] HIGH,Observed\n"
    "5,0,10,100\n15,10,20,100\n60,20,100,800\n",
    "hepdata json": json.dumps(hepdata()),
    "json": json.dumps({"edges": [1e3 * e for e in EDGES], "counts": COUNTS, "unit": "eV"}),
}


def assert_are_the_bins(path, **options):
    for reader in (wm.read_bins, read_events_or_bins):
        reading = reader(path, **options)
        assert (reading.value.edges.tolist(), reading.value.counts.tolist()) == (EDGES, COUNTS)
        assert reading.notes == ()
    with pytest.raises(wm.InputError, match=r"binned spectrum.*read_bins"):
        wm.read_events(path, **options)


@pytest.mark.parametrize("form", SAME_BINS)
def test_every_form_gives_the_same_bins_and_never_events(write, form):
    assert_are_the_bins(write(SAME_BINS[form]))


def test_the_centres_of_bins_are_not_events_even_when_asked_for(write):
    reading = read_events_or_bins(write(SAME_BINS["hepdata csv"]), column="E")
    assert reading.value.counts.tolist() == COUNTS


@pytest.mark.parametrize("named", [True, False])
def test_what_np_histogram_gives(tmp_path, named):
    arrays = {"hist": COUNTS, "bin_edges": EDGES}
    np.savez(tmp_path / "h.npz", *([] if named else arrays.values()), **(arrays if named else {}))
    assert_are_the_bins(tmp_path / "h.npz")


def root_histogram(counts, edges, x_title="", overflow=0.0):
    axis = to_TAxis("xaxis", x_title, len(counts), edges[0], edges[-1], np.array(edges, float))
    data = np.array([0, *counts, overflow], float)
    return to_TH1x(None, "", data, data.sum(), 0, 0, 0, 0, None, axis)


def test_root_histograms(tmp_path, follow):
    path = tmp_path / "h.root"
    with uproot.recreate(path) as file:
        file["h_energy"] = root_histogram(COUNTS, [1e3 * e for e in EDGES], "E [eV]")
    assert_are_the_bins(path)
    assert wm.read_background(path).value([1, 15, 99]).tolist() == [10, 10, 10]
    with uproot.update(path) as file:
        file["other"] = root_histogram([1, 2], [0, 1, 2], overflow=7)
    assert_are_the_bins(path, column="h_energy")
    first, second = follow(wm.read_bins, path)
    assert (first.value.counts.tolist(), second.value.counts.tolist()) == (COUNTS, [1, 2])
    assert "overflow bin above 2, which holds 7" in second.notes[0]


def test_events_per_kev_become_counts_where_that_gives_whole_numbers(write):
    reading = wm.read_bins(write("low,high,Events / 2 keV\n0,10,20\n10,20,20\n20,100,20\n"))
    assert reading.value.counts.tolist() == COUNTS
    assert "multiplied" in reading.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("low,high,counts\n0,1,5\n2,3,4\n", "no bin covers 1–2 keV"),
        ("low,high,counts\n0,2,5\n1,3,4\n", "line 3: the bin overlaps"),
        ("low,high,counts\n0,1,5\n1,2,-4\n", "declare any background"),
        ("low,high,events/keV\n0,1,5.5\n1,2,4.1\n", "does not hold the events observed"),
        ("low,high,rate [dru]\n0,1,5\n1,2,4\n", "does not hold the events observed"),
        ("low,high,efficiency\n0,1,0\n1,2,1\n", "does not hold the events observed"),
        ("centre,counts\n1,5\n2,4\n4,1\n", "not evenly spaced"),
    ],
)
def test_bad_bins(write, text, cause):
    with pytest.raises(wm.InputError, match=rf"table\.txt.*{cause}"):
        wm.read_bins(write(text))


def test_fractional_counts_need_the_explicit_key(write):
    path = write("low,high,counts\n0,1,5.5\n1,2,4\n")
    with pytest.raises(wm.InputError, match="key bins"):
        read_events_or_bins(path)
    assert "expected counts" in wm.read_bins(path).notes[0]


@pytest.mark.parametrize(
    "text",
    ["E,E_low,E_high\n12.7,12,13\n4.3,4,5\n", "start,end,energy\n0,10,12.7\n10,20,4.3\n"],
)
def test_events_with_error_bars_or_times_are_no_bins(write, text):
    path = write(text)
    assert read_events_or_bins(path).value.tolist() == [12.7, 4.3]


@pytest.mark.parametrize(
    "text",
    [
        "E_low,E_high,Events\n" + ROWS,
        json.dumps(hepdata("Events")),
        json.dumps(hepdata("Events / keV", [10, 10, 10])),
        "low high dR/dE\n0 10 10\n10 20 10\n20 100 10\n",
        json.dumps({"edges": EDGES, "counts": COUNTS}),
    ],
)
def test_a_binned_background_is_a_density_between_its_outer_edges(write, text):
    shape = wm.read_background(write(text)).value
    density = wm.Background(1, shape).density([0, 2, 15, 60, 100, 101], 0, 200)
    assert density == pytest.approx([0.01] * 5 + [0])


@pytest.mark.parametrize("header", ["", "low,high,background\n"])
def test_unequal_bins_of_an_unnamed_quantity_are_asked_about(write, follow, header):
    path = write(header + ROWS)
    assert [one.value(60) for one in follow(wm.read_background, path)] == [10, 800]


def test_counts_at_uneven_points_are_asked_about(write, follow):
    path = write("E,counts\n5,100\n15,100\n60,800\n")
    with pytest.raises(wm.InputError, match="unevenly spaced"):
        wm.read_background(path)
    assert [one.value(60) for one in follow(wm.read_background, path)] == [800]


def test_a_binned_efficiency_is_level_within_each_bin(write):
    curve = wm.read_efficiency(write("E_low,E_high,eff\n0,10,0.2\n10,20,0.6\n20,inf,0.9\n")).value
    assert curve([1, 9.99, 10.01, 19.99, 20.01, 500]).tolist() == [0.2, 0.2, 0.6, 0.6, 0.9, 0.9]


def test_a_histogram_of_speeds(write):
    halo = wm.read_halo(write("v_min,v_max,counts\n0,100,10\n100,500,40\n")).value
    assert halo.speed_density([50, 400, 501]) == pytest.approx([1 / 500, 1 / 500, 0])


def load(write, lines):
    write(SAME_BINS["named"], "bins.csv")
    return wm.load_analysis(write(f'[[experiment]]\ntarget = "Ge"\n{lines}', "a.toml"))


@pytest.mark.parametrize(
    "lines",
    [
        'events = "bins.csv"',
        'bins = "bins.csv"\ncolumn = "counts"',
        'bins = { file = "bins.csv", column = 2 }',
        f"bins = {{ edges = {EDGES}, counts = {COUNTS} }}",
        f'bins = {{ edges = [0, 1e4, 2e4, 1e5], counts = {COUNTS}, unit = "eV" }}',
    ],
)
def test_bins_in_an_analysis_file_set_the_window(write, lines):
    (experiment,) = load(write, lines).experiments
    assert (experiment.data.edges.tolist(), experiment.data.counts.tolist()) == (EDGES, COUNTS)
    assert (experiment.q_min, experiment.q_max) == (0, 100)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('events = []\nbins = "bins.csv"', "either events or bins"),
        ("bins = [1, 2]", "must name a file or be"),
        ("bins = { edges = [0, 1] }", "missing key 'counts'"),
        ("bins = { edges = [0, 1], counts = [1, 2] }", "one more edge"),
        ('bins = { file = "bins.csv", unit = "eV" }\nunit = "keV"', "both within bins and beside"),
        ('bins = { file = "bins.csv", axis = 0 }', "Unknown key 'axis'"),
    ],
)
def test_faults_of_bins_in_an_analysis_file(write, lines, cause):
    with pytest.raises(wm.InputError, match=rf"a\.toml, line.*{cause}"):
        load(write, lines)


@pytest.mark.parametrize("counts", [[7, 0, 3], [1 / 3, 0.1, 2.5]])
def test_saved_bins_load_back_bit_for_bit(tmp_path, counts):
    edges = [1 / 7, 1.234, np.pi, 50]
    saved = wm.Experiment("Ge", Bins(edges, counts), q_min=1.234, q_max=50)
    (loaded,) = wm.load_analysis(wm.save_analysis([saved], tmp_path)).experiments
    assert (loaded.observed.edges.tolist(), loaded.observed.counts.tolist()) == (edges, counts)
    assert (loaded.q_min, loaded.data.counts.tolist(), loaded.notes) == (
        1.234,
        counts[1:],
        saved.notes,
    )

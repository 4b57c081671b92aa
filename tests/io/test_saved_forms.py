"""Files as other programs save them: read the same, or refused with their cause."""

import gzip
import subprocess
import sys
import zipfile

import awkward
import boost_histogram as bh
import h5py
import numpy as np
import pandas as pd
import pytest
import uproot
from file_writers import hdf5, npy, pandas_hdf5, root, text, th1, xlsx
from saved_forms import KINDS, REFUSED, SAME, load, outcome

import wimpmass as wm

FORMS = [(kind, name) for kind, (_, _, forms) in KINDS.items() for name in forms]


@pytest.fixture
def saved(tmp_path):
    def save_with(save):
        save(tmp_path / "table")
        return tmp_path / "table"

    return save_with


@pytest.mark.parametrize(("kind", "name"), FORMS)
def test_a_form_is_read_or_refused_as_it_should_be(tmp_path, kind, name):
    found, said = outcome(kind, name, tmp_path)
    assert found == (REFUSED if KINDS[kind][2][name].cause else SAME), said


@pytest.mark.parametrize(
    "frame", [pd.DataFrame({"energy": np.empty(0)}), pd.DataFrame(columns=["time", "energy"])]
)
def test_an_empty_frame_holds_no_events(saved, frame):
    for save in (pandas_hdf5(frame), frame.to_parquet):
        reading = wm.read_events(saved(save))
        assert reading.value.size == 0
        assert "holds no events" in reading.notes[0]


def test_a_lone_expectation_is_not_fitted_in_silence(saved):
    path = saved(text("low,high,background events\n3,10,5\n10,50,3\n"))
    assert "named as an expectation" in wm.read_bins(path).notes[0]
    assert wm.read_bins(path, column=2).notes == ()


def test_a_curve_of_mostly_whole_numbers_gets_no_note(saved):
    reading = wm.read_efficiency(saved(text("0.25,1\n1,0\n2,0\n")))
    assert (reading.value.x.tolist(), reading.notes) == ([0.25, 1, 2], ())


def test_an_unnamed_index_of_whole_energies_is_asked_about(saved):
    path = saved(text(",Si,Ge\n3,0.1,0.2\n7,0.5,0.6\n8,0.9,0.8\n"))
    with pytest.raises(wm.InputError, match=r"the index may be .* Set axis = 0"):
        wm.read_efficiency(path, column="Ge")
    assert wm.read_efficiency(path, column="Ge", axis=0).value.x.tolist() == [3, 7, 8]


def test_a_weighted_histogram_is_a_backgrounds_template(saved):
    path = saved(root(h=th1([3, 10, 30], [70, 40], variances=[700, 400])))
    assert wm.read_background(path).value([5, 20]).tolist() == [10, 2]


def test_an_rntuple(tmp_path):
    with uproot.recreate(tmp_path / "run.root") as file:
        columns = awkward.Array({"time": [1.0, 2.0], "energy": [4.25, 27.5]})
        file.mkrntuple("events", columns.layout.form).extend(columns)
    assert wm.read_events(tmp_path / "run.root").value.tolist() == [4.25, 27.5]


def histogram(label):
    axis = bh.axis.Variable([3000, 10000, 50000])
    axis.label = label
    return bh.Histogram(axis).fill([10, 4000, 5000, 20000, 60000, 70000])


@pytest.mark.parametrize(("label", "unit"), [("E [eV]", 1000), ("E [keVee]", 1), ("", 1)])
def test_a_histogram_object_is_read_as_its_file_is(saved, label, unit):
    path = saved(root(h=histogram(label)))
    from_file = [note.partition(": ")[2] for note in wm.read_bins(path).notes]
    assert len(from_file) == 2 + ("ee" in label)
    with uproot.open(path) as file:
        for given in (histogram(label), file["h"]):
            detector = wm.Experiment("Ge", given)
            assert (detector.data.edges * unit).tolist() == [3000, 10000, 50000]
            assert [note.partition(": ")[2] for note in detector.notes] == from_file


def test_quenching_answers_the_note_on_a_histogram_in_kevee():
    given = bh.Histogram(bh.axis.Regular(2, 1, 9, metadata="E [keVee]")).fill([2, 3, 7])
    assert "keVee" in wm.Experiment("Ge", given).notes[0]
    assert wm.Experiment("Ge", given, quenching=0.2).notes == ()


@pytest.mark.parametrize(("weight", "note"), [(10, "multiple of 10"), (0.35, "fractions"), (1, "")])
def test_weights_in_numpys_histogram_get_a_note(weight, note):
    energies = np.repeat([5, 15, 25, 35], [7, 4, 3, 1])
    given = np.histogram(energies, [3, 10, 20, 30, 40], weights=np.full(15, weight))
    notes = wm.Experiment("Ge", given).notes
    assert [note in one for one in notes] == [True] * bool(note)


def response(rows, columns):
    true_edges = f"true_edges = {{ low = 1, high = 9, bins = {rows} }}"
    measured_edges = f"measured_edges = {{ low = 0, high = 9, bins = {columns} }}"
    matrix = f'response = {{ probabilities = "table", {true_edges}, {measured_edges} }}'
    return f"events = []\nq_min = 0\nq_max = 9\n{matrix}"


@pytest.mark.parametrize("shape", [(150, 1200), (2, 1200), (1200, 1200)])
def test_a_wide_matrix_keeps_its_rows(saved, shape):
    matrix = np.random.default_rng(1).random(shape) / shape[1]
    for save in (npy(matrix), hdf5({"matrix": matrix})):
        assert np.array_equal(load(saved(save), response(*shape)).response.probabilities, matrix)


def row_of_empty_cells(path):
    xlsx([["energy"], [4.25]])(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    row = b"<row>" + b"<c/>" * 25_000_000 + b"</row></sheetData>"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b"</sheetData>", row))


def gzipped_matrix(rows):
    return lambda path: path.write_bytes(gzip.compress(b"0," * 400_000 + b"0\n") * rows)


def unwritten_datasets(path):
    with h5py.File(path, "w") as file:
        for number in range(150):
            file.create_dataset(f"d{number}", (2000, 1000), "f8")


MEASURE = """
import sys, time
import wimpmass as wm
start = time.process_time()
try:
    wm.load_analysis(sys.argv[1])
except wm.InputError as error:
    peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
    print(time.process_time() - start, peak, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
@pytest.mark.parametrize(
    ("save", "is_matrix", "cause"),
    [
        (row_of_empty_cells, False, "limit"),
        (gzipped_matrix(2000), True, "limit"),
        (gzipped_matrix(200), True, "more columns than the limit"),
        (unwritten_datasets, False, "limit"),
        (unwritten_datasets, True, "several arrays"),
    ],
)
def test_input_past_a_limit_is_refused_within_5_s_and_1_gb(saved, save, is_matrix, cause):
    analysis = saved(save).with_name("analysis.toml")
    lines = response(2000, 2000) if is_matrix else 'events = "table"\nq_min = 0\nq_max = 9'
    analysis.write_text(f'[[experiment]]\ntarget = "Ge"\n{lines}')
    output = subprocess.check_output([sys.executable, "-c", MEASURE, analysis], text=True)
    seconds, kilobytes, message = output.split(maxsplit=2)
    assert cause in message
    assert float(seconds) < 5
    assert int(kilobytes) < 1e6

"""Event lists in NumPy's and ROOT's formats."""

import gzip
import io
import sys
import zipfile

import awkward
import numpy as np
import pytest
import uproot

from wimpmass._util.errors import InputError
from wimpmass.io import events
from wimpmass.io.events import read_events

ENERGIES = np.array([4.25, 27.5, 0.125])


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def npz(**arrays):
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def spreadsheet():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return stream.getvalue()


NUMPY_FORMS = {
    "float64": (npy(ENERGIES), None),
    "big-endian float32": (npy(ENERGIES.astype(">f4")), None),
    "one column": (npy(ENERGIES[:, None]), None),
    "gzip": (gzip.compress(npy(ENERGIES)), None),
    "two columns": (npy(np.column_stack([[7, 8, 9], ENERGIES])), 1),
    "two rows": (npy([[7, 8, 9], ENERGIES]), 1),
    "records": (npy(np.rec.fromarrays([[7, 8, 9], ENERGIES * 1e3], names="t,energy_eV")), None),
    "npz": (npz(exposure=5.6, label="Ge", energies=ENERGIES), None),
    "npz by name": (npz(si=[1.0], ge=ENERGIES), "ge"),
}


@pytest.mark.parametrize("form", NUMPY_FORMS)
def test_numpy_files(write, form):
    content, column = NUMPY_FORMS[form]
    reading = read_events(write(content), column=column)
    assert reading.value.dtype == np.float64
    assert np.array_equal(reading.value, ENERGIES)
    assert reading.notes == ()


NUMPY_FAULTS = {
    "pickled Python objects": npy(np.array([1.5, None])),
    "never loaded": npz(energy=np.array([1.5, None])),
    "entry 1 .*NaN": npy([1.5, np.nan]),
    "complex128": npy([1j]),
    "is not a table": npy(np.ones((2, 2, 2))),
    "shorter than its header": npy(np.ones(1000))[:-4000],
    "array is damaged": npy(ENERGIES)[:20],
    "zip archive cannot be read": npz(energy=ENERGIES)[:-30],
    "workbook cannot be read": spreadsheet(),
    "binned spectrum": npz(counts=[5, 3], edges=[0.0, 1.0, 2.0]),
}


@pytest.mark.parametrize("message", NUMPY_FAULTS)
def test_bad_numpy_files(write, message):
    with pytest.raises(InputError, match=message):
        read_events(write(NUMPY_FAULTS[message]))


@pytest.fixture
def root_file(tmp_path):
    path = tmp_path / "run:5.root"
    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        file.mktree("events", {"id": "i4", "energy": "f4", "hits": "var * float64"})
        hits = awkward.Array([[1.0], [], [2.0, 3.0]])
        file["events"].extend({"id": [0, 1, 2], "energy": ENERGIES, "hits": hits})
    return path


def test_a_root_tree(root_file):
    assert np.array_equal(read_events(root_file).value, ENERGIES)
    with pytest.raises(InputError, match="holds a list in each entry"):
        read_events(root_file, column="hits")


def test_a_root_file_with_several_trees(tmp_path):
    path = tmp_path / "two.root"
    with uproot.recreate(path) as file:
        file["si"] = {"energy": np.array([1.0])}
        file["ge"] = {"energy": ENERGIES}
    assert np.array_equal(read_events(path, column="ge/energy").value, ENERGIES)
    with pytest.raises(InputError, match=r"si/energy.*ge/energy"):
        read_events(path)


def test_bad_root_files(root_file, write, tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_events(write(root_file.read_bytes()[:200]))
    with uproot.recreate(tmp_path / "histogram.root") as file:
        file["map"] = np.histogram2d(ENERGIES, ENERGIES)
    with pytest.raises(InputError, match=r"no tree, TH1 or TGraph, only map \(TH2D\)"):
        read_events(tmp_path / "histogram.root")


def test_a_missing_extra_is_named(root_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(InputError, match=r"pip install .*\[root\]"):
        read_events(root_file)


def test_the_limit_on_events(root_file, write, monkeypatch):
    monkeypatch.setattr(events, "MAX_EVENTS", 2)
    for path in (root_file, write(npy(ENERGIES))):
        with pytest.raises(InputError, match="limit of 2"):
            read_events(path)

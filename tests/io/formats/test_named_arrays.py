"""JSON, HDF5, Parquet and NumPy's records, as their usual libraries write them."""

import gzip
import json
import sys

import astropy.table
import astropy.units
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot
from pyarrow import parquet

import wimpmass as wm
from wimpmass.io import events, file_table
from wimpmass.io.formats import json_files

KEV, EV = [8.2, 9.5, 12.3], [8200.0, 9500.0, 12300.0]
FRAME = pd.DataFrame({"time": [5.5, 1.5, 3.5], "energy": KEV, "site": ["a", "b", "c"]})

JSON_FORMS = {
    "one list": json.dumps({"energies": KEV}),
    "any name": json.dumps({"ge": KEV, "beam_energy_MeV": 2.45, "comment": "run 5"}, indent=2),
    "nested, with a unit": json.dumps({"run": {"energy": EV, "unit": "eV"}}),
    "a unit for the energy": json.dumps({"t": [3, 1, 2], "E": EV, "energy_unit": "eV"}),
    "records with units": json.dumps([{"energy": e, "unit": "eV"} for e in EV]),
    "rows under a header": json.dumps([["t", "E [eV]"], *([7, e] for e in EV)]),
    "lines": FRAME.to_json(orient="records", lines=True),
    "series": FRAME.energy.to_json(),
    **{orient: FRAME.to_json(orient=orient) for orient in ("columns", "records", "split", "table")},
}


@pytest.mark.parametrize("form", JSON_FORMS)
def test_json(write, form):
    reading = wm.read_events(write(JSON_FORMS[form]))
    assert (reading.value.tolist(), reading.notes) == (KEV, ())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"si": [1.5], "ge": [2.5]}', "column = 0 for 'si', or column = 1 for 'ge'"),
        ('{"E": [1.5, null]}', "entry 1 .*missing"),
        ('{"E": [1.5, true]}', "entry 1 .*not a number"),
        ('[{"E": 1.5}, {"t": 2}]', "entry 1 .*missing"),
        ('{"E": [1.5], "E": [2.5]}', "'E' stands twice"),
        ('[{"E": 1, "unit": "eV"}, {"E": 2, "unit": "keV"}]', "Use one unit"),
        ('{"E": [1.5,\n]}', "line 2: this is not valid JSON"),
        ('{"E": "none"}', "holds no numbers"),
        ('{"E": [1.5], "comment": "all in eV"}', "may be in keV"),
        ('{"a":' * 5000, "nested too deeply"),
    ],
    ids=range(10),
)
def test_bad_json(write, text, cause):
    with pytest.raises(wm.InputError, match=cause):
        wm.read_events(write(text))


def hdf5(fill):
    def save(path):
        with h5py.File(path, "w") as file:
            fill(file)

    return save


def with_attribute(file):
    file.create_dataset("run/e", data=EV, compression="gzip").attrs["units"] = np.bytes_("eV")


def as_pandas_stores_it(file):
    group = file.create_group("df")
    group.attrs["pandas_type"] = np.bytes_("frame")
    group["axis0"] = group["block0_items"] = np.array([b"time", b"energy"])
    group["axis1"], group["block0_values"] = np.arange(3), FRAME[["time", "energy"]].to_numpy()


def save_titled_field(path):
    with path.open("wb") as stream:
        np.save(stream, np.array([(e,) for e in EV], [(("Recoil energy [eV]", "e"), "f8")]))


def save_npz(path):
    with path.open("wb") as stream:
        np.savez(stream, energy=EV, unit="eV", beam_energy=2.45)


WITH_UNITS = astropy.table.QTable({"t": [3, 1, 2], "energy": EV * astropy.units.eV})
IN_EV = pa.schema([pa.field("e", pa.int32(), metadata={"unit": "eV"})])
WRITERS = {
    "hdf5": hdf5(lambda file: file.update(energy=KEV, exposure=5.6, traces=np.ones((3, 2, 2)))),
    "hdf5 with a unit": hdf5(with_attribute),
    "hdf5 records": hdf5(lambda file: file.update(events=FRAME[["time", "energy"]].to_records())),
    "hdf5 from pandas": hdf5(as_pandas_stores_it),
    "hdf5 from astropy": lambda path: WITH_UNITS.write(
        path, format="hdf5", path="t", serialize_meta=True
    ),
    "parquet": FRAME.set_axis([4, 7, 9]).to_parquet,
    "parquet with a unit": lambda path: parquet.write_table(
        pa.table({"e": [8200, 9500, 12300]}, IN_EV), path
    ),
    "parquet from astropy": lambda path: WITH_UNITS.write(path, format="parquet"),
    "npy with a titled field": save_titled_field,
    "npz with a unit": save_npz,
}


@pytest.mark.parametrize("form", WRITERS)
def test_binary_forms_also_gzipped_cut_short_or_too_long(tmp_path, write, monkeypatch, form):
    path = tmp_path / "events"
    WRITERS[form](path)
    for saved in (path, write(gzip.compress(path.read_bytes()))):
        reading = wm.read_events(saved)
        assert (reading.value.tolist(), reading.notes) == (KEV, ())
    with pytest.raises(wm.InputError, match="damaged"):
        wm.read_events(write(path.read_bytes()[:140]))
    monkeypatch.setattr(events, "MAX_EVENTS", 2)
    with pytest.raises(wm.InputError, match="limit of 2"):
        wm.read_events(path)


def two_groups(file):
    for name, unit, energies in (("ge", "eV", EV), ("si", "keV", KEV)):
        file[f"{name}/energy"] = energies
        file[name].attrs["unit"] = unit


def save_two_tables(path):
    in_kev = astropy.table.QTable({"energy": KEV * astropy.units.keV})
    for name, table in (("ge", WITH_UNITS), ("si", in_kev)):
        table.write(path, format="hdf5", path=name, serialize_meta=True, append=True)


def as_json(**content):
    return lambda path: path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    "save",
    [
        hdf5(two_groups),
        save_two_tables,
        as_json(unit="keV", ge={"unit": "eV", "energy": EV}, si={"energy": KEV}),
        as_json(ge={"energy": EV}, si={"energy": KEV, "energy_unit": "keV"}, energy_unit="eV"),
    ],
    ids=range(4),
)
def test_each_detector_in_a_file_keeps_its_own_unit(tmp_path, save):
    save(tmp_path / "a")
    for column in ("ge/energy", "si/energy"):
        reading = wm.read_events(tmp_path / "a", column=column)
        assert (reading.value.tolist(), reading.notes) == (KEV, ())


def test_curves(tmp_path):
    frame = pd.DataFrame({"x": [2.0, 5.0, 10.0], "efficiency": [0.1, 0.5, 0.8]}, index=[3, 5, 6])
    frame.to_parquet(tmp_path / "a")
    hdf5(lambda file: file.update(curve=frame.to_numpy()))(tmp_path / "b")
    with uproot.recreate(tmp_path / "c") as file:
        points = pd.DataFrame({"x": frame.x * 1e3, "y": frame.efficiency})
        file["graph"] = uproot.as_TGraph(points, xAxisLabel="E [eV]", yAxisLabel="Efficiency")
    for name in "abc":
        curve = wm.read_efficiency(tmp_path / name).value
        assert (curve.x.tolist(), curve.y.tolist()) == ([2, 5, 10], [0.1, 0.5, 0.8])


def test_a_null_is_not_dropped(tmp_path):
    parquet.write_table(pa.table({"energy": [1, None, 3]}), tmp_path / "a")
    with pytest.raises(wm.InputError, match=r"entry 1 .*NaN"):
        wm.read_events(tmp_path / "a")


def test_hdf5_values_in_another_file_are_refused(tmp_path):
    np.array(KEV).tofile(tmp_path / "raw")
    external = [(str(tmp_path / "raw"), 0, 24)]
    hdf5(lambda file: file.create_dataset("E", (3,), "f8", external=external))(tmp_path / "a")
    with pytest.raises(wm.InputError, match="stored in other files"):
        wm.read_events(tmp_path / "a")


def test_limits_hold_once_unpacked(tmp_path, write, monkeypatch):
    energies = np.random.default_rng(1).random(20_000)
    hdf5(lambda file: file.create_dataset("E", data=energies, compression="gzip"))(tmp_path / "a")
    parquet.write_table(pa.table({"E": energies}), tmp_path / "b")
    with uproot.recreate(tmp_path / "c") as file:
        file["h"] = np.histogram(energies, 20_000)
    with uproot.recreate(tmp_path / "d") as file:
        file.mktree("t", {"E": "f8"}).extend({"E": energies})
    np.savez_compressed(tmp_path / "e.npz", E=energies)
    monkeypatch.setattr(file_table, "MAX_FILE_BYTES", 100_000)
    for name in ("a", "b", "c", "d", "e.npz"):
        with pytest.raises(wm.InputError, match="unpacks to more than the limit"):
            wm.read_events(tmp_path / name)
    monkeypatch.setattr(json_files, "MAX_LIST_BYTES", 1000)
    with pytest.raises(wm.InputError, match="limit for a JSON file"):
        wm.read_events(write(gzip.compress(json.dumps({"E": [1.5] * 1000}).encode())))


@pytest.mark.parametrize(("form", "module"), [("hdf5", "h5py"), ("parquet", "pyarrow.parquet")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, form, module):
    WRITERS[form](tmp_path / "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(wm.InputError, match=rf"pip install .*\[{form}\]"):
        wm.read_events(tmp_path / "a")

"""One table, saved in each format with any unit, index, order and further columns."""

import numpy as np
import pandas as pd
import pytest
from file_writers import arrow, as_json, hdf5, npy, npz, ods, pandas_hdf5, root, xlsx

import wimpmass as wm

PER_KEV = {"keV": 1, "eV": 1000, "MeV": 1e-3}
TABLES = 15


def arrays(frame):
    """Each column, and a named index before them."""
    frame = frame.reset_index() if frame.index.name else frame
    return {name: np.array(list(column)) for name, column in frame.items()}


def lists(frame):
    return {name: column.tolist() for name, column in arrays(frame).items()}


def rows(frame):
    return [list(lists(frame)), *zip(*lists(frame).values(), strict=True)]


def in_bytes(frame):
    return {k: a.astype("S") if a.dtype.kind == "U" else a for k, a in arrays(frame).items()}


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


# Each takes the frame, and the attributes of its columns.
FORMATS = {
    "CSV": lambda frame, _: frame.to_csv,
    "TSV": lambda frame, _: lambda path: frame.to_csv(path, sep="\t", decimal=","),
    "JSON lists": lambda frame, _: as_json(lists(frame)),
    "JSON table": lambda frame, _: (
        lambda path: frame.to_json(path, orient="table", double_precision=15)
    ),
    "npy": lambda frame, _: npy(records(arrays(frame))),
    "npz": lambda frame, _: npz(**arrays(frame)),
    "HDF5": lambda frame, said: hdf5(in_bytes(frame), said),
    "HDF5 records": lambda frame, _: hdf5({"table": records(in_bytes(frame))}),
    "HDF5 from pandas": lambda frame, _: pandas_hdf5(frame),
    "Parquet": lambda frame, said: arrow(arrays(frame), said),
    "Parquet from pandas": lambda frame, _: frame.to_parquet,
    "TTree": lambda frame, _: root(tree=arrays(frame)),
    "xlsx": lambda frame, _: xlsx(rows(frame)),
    "ods": lambda frame, _: ods(rows(frame)),
}
WITH_ATTRIBUTES = ("HDF5", "Parquet")


def with_four_decimals(values):
    """With three, as in 55,014, a comma could separate thousands."""
    return (values.round(3) + 1e-4).round(4)


def events(rng, size):
    energies = with_four_decimals(rng.uniform(1, 90, size))
    return {"energy": energies}, {}, [energies]


def bins(rng, size):
    edges, counts = np.cumsum(rng.integers(3, 40, size + 1)) / 4, rng.poisson(20, size)
    return {"low": edges[:-1], "high": edges[1:]}, {"counts": counts}, [edges, counts]


def curve(rng, size):
    energies, values = with_four_decimals(np.cumsum(rng.uniform(1, 9, size))), rng.random(size)
    return {"energy": energies}, {"efficiency": values}, [energies, values]


KINDS = {
    events: (wm.read_events, lambda value: [value]),
    bins: (wm.read_bins, lambda value: [value.edges, value.counts]),
    curve: (wm.read_efficiency, lambda value: [value.x, value.y]),
}


def draw(rng, kind, form):
    """A saved table, its clean numbers, and the cause for which it may be refused, if any."""
    size, unit = rng.integers(2, 9), str(rng.choice(list(PER_KEV)))
    energies, values, clean = kind(rng, size)
    energies = {name: (column * PER_KEV[unit]).round(9) for name, column in energies.items()}
    places = ["name", *["column"] * (form != "TTree"), *["attribute"] * (form in WITH_ATTRIBUTES)]
    place, said, causes = rng.choice(places), {}, []
    if place == "name":
        style = rng.choice(["{}_{}", "{} [{}]"][: 1 if form == "TTree" else 2])
        energies = {style.format(name, unit): column for name, column in energies.items()}
    elif place == "attribute":
        scale = rng.choice([1, 0.5, 0.125])
        said = {name: {"units": unit, "scale_factor": str(scale)} for name in energies}
        energies = {name: column / scale for name, column in energies.items()}
    else:
        values["unit"] = np.array([unit] * size, object)
        causes += ["the units in 'unit' cannot be read"] * (form == "HDF5 from pandas")
    further = {
        "time": rng.uniform(0, 99, size),
        "run": np.full(size, 7),
        "z": rng.normal(size=size),
    }
    extras = {name: column for name, column in further.items() if rng.random() < 0.3}
    if kind is bins and rng.random() < 0.2:
        extras["expected events"] = rng.uniform(1, 30, size)
        causes.append("could be in")
    columns = energies | values | extras
    frame = pd.DataFrame(columns)[rng.permutation(list(columns))]
    index = rng.choice(["none", "selected rows", "energy"])
    if index == "selected rows":
        frame.index = np.cumsum(rng.integers(1, 5, size))
    elif index == "energy" and len(columns) > 1:
        frame = frame.set_index(next(iter(energies)))
    remedy = {"unit": unit} | ({"column": "counts"} if kind is bins else {})
    return FORMATS[form](frame, said), clean, causes, remedy, frame


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_reads_back_the_same_or_is_refused_with_its_cause(tmp_path, kind, form):
    read, numbers = KINDS[kind]
    rng = np.random.default_rng([list(KINDS).index(kind), list(FORMATS).index(form)])
    for number in range(TABLES):
        save, clean, causes, remedy, frame = draw(rng, kind, form)
        save(path := tmp_path / str(number))
        try:
            reading, refusal = read(path), ""
        except wm.InputError as error:
            refusal = str(error)
        if refusal:
            assert any(cause in refusal for cause in causes), f"{refusal}\n{frame}"
            reading = read(path, **remedy)
        for found, expected in zip(numbers(reading.value), clean, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=str(frame))
        assert reading.notes == (), frame

"""Functions that save a table as other programs do. Each returns a function of the path."""

import json
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import uproot
from pyarrow import parquet
from uproot.writing.identify import to_TAxis, to_TH1x


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def as_json(content):
    return text(json.dumps(content))


def npy(array):
    def save(path):
        with path.open("wb") as stream:
            np.save(stream, array)

    return save


def npz(**arrays):
    def save(path):
        with path.open("wb") as stream:
            np.savez(stream, **arrays)

    return save


def hdf5(content, attributes=None, **options):
    """Datasets and links by their path, and the attributes of any path."""

    def save(path):
        with h5py.File(path, "w", **options) as file:
            for name, value in content.items():
                if callable(value):
                    value(file, name)
                else:
                    file[name] = value
            for name, said in (attributes or {}).items():
                file[name].attrs.update(said)

    return save


def dataset(**options):
    return lambda file, name: file.create_dataset(name, **options)


def blosc_dataset(file, name):
    """As PyTables compresses it. What the chunk holds does not matter without the filter."""
    options = {"chunks": (3,), "compression": 32001, "allow_unknown_filter": True}
    file.create_dataset(name, (3,), "f8", **options).id.write_direct_chunk((0,), bytes(40))


def pandas_hdf5(frame):
    """The layout of `frame.to_hdf(path, key="df")`, which itself would need PyTables."""

    def add(group, name, values, /, **attributes):
        is_empty = not values.size
        group[name] = np.zeros((1,) * values.ndim) if is_empty else values
        attributes |= {"shape": "(I0\ntp0\n."} if is_empty else {}
        group[name].attrs.update({key: np.bytes_(said) for key, said in attributes.items()})

    def save(path):
        with h5py.File(path, "w") as file:
            group = file.create_group("df")
            group.attrs["pandas_type"] = np.bytes_("frame")
            add(group, "axis0", np.array(list(frame.columns), "S"), name="N.")
            add(group, "axis1", frame.index.to_numpy(), name=frame.index.name or "N.")
            for number, kind in enumerate(dict.fromkeys(frame.dtypes)):
                block = frame.loc[:, frame.dtypes == kind]
                add(group, f"block{number}_items", np.array(list(block.columns), "S"))
                if kind.kind == "O":
                    add(group, f"block{number}_values", np.zeros(1, "u1"), PSEUDOATOM="object")
                else:
                    add(group, f"block{number}_values", block.to_numpy())

    return save


def uhi(edges, values, label="", variances=None):
    """A histogram with both flow bins, in the schema of Scikit-HEP's uhi."""
    axis = {"type": "variable", "edges": edges, "underflow": True, "overflow": True}
    storage = {"type": "double", "values": values}
    if variances:
        storage |= {"type": "weighted", "variances": variances}
    return {"uhi_schema": 1, "axes": [axis | {"metadata": {"label": label}}], "storage": storage}


def uhi_hdf5(histogram):
    def add(group, content):
        for key, value in content.items():
            if isinstance(value, dict):
                add(group.create_group(key), value)
            else:
                (group if isinstance(value, list) else group.attrs)[key] = value

    def save(path):
        with h5py.File(path, "w") as file:
            content = {key: value for key, value in histogram.items() if key != "axes"}
            add(file, {"h": content | {"ref_axes": {"axis_0": histogram["axes"][0]}}})

    return save


def arrow(columns, attributes=None):
    def save(path):
        table = pa.table(columns)
        fields = [one.with_metadata((attributes or {}).get(one.name, {})) for one in table.schema]
        parquet.write_table(table.cast(pa.schema(fields)), path)

    return save


def root(**objects):
    """Histograms and graphs as they are, and a dictionary of arrays as a TTree."""

    def save(path):
        with uproot.recreate(path) as file:
            for name, one in objects.items():
                if isinstance(one, dict):
                    arrays = {key: np.asarray(values) for key, values in one.items()}
                    file.mktree(name, {key: a.dtype for key, a in arrays.items()}).extend(arrays)
                else:
                    file[name] = one

    return save


def th1(edges, counts, x_title="", variances=None, overflow=0):
    axis = to_TAxis("xaxis", x_title, len(counts), edges[0], edges[-1], np.array(edges, float))
    data = np.array([0, *counts, overflow], float)
    squares = None if variances is None else np.array([0, *variances, overflow], float)
    return to_TH1x(None, "", data, data.sum(), 0, 0, 0, 0, squares, axis)


def xlsx(rows, formats=None, edits=(), is_hidden=False):
    """`formats` are by the column's letter. `edits` are patterns to replace in the saved XML."""

    def save(path):
        book = openpyxl.Workbook()
        sheet = book.create_sheet("run") if is_hidden else book.active
        sheet.sheet_state = "hidden" if is_hidden else "visible"
        for row in rows:
            sheet.append(row)
        for letter, style in (formats or {}).items():
            for cell in sheet[letter]:
                cell.number_format = style
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, part in parts.items():
                for pattern, replacement in edits:
                    part = re.sub(pattern, replacement, part)
                archive.writestr(name, part)

    return save


def ods(rows, edits=()):
    def save(path):
        with path.open("wb") as stream, pd.ExcelWriter(stream, engine="odf") as writer:
            pd.DataFrame(rows, dtype=object).to_excel(writer, header=False, index=False)
        with zipfile.ZipFile(path) as archive:
            content = archive.read("content.xml").decode()
        for pattern, replacement in edits:
            content = re.sub(pattern, replacement, content)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("content.xml", content)

    return save

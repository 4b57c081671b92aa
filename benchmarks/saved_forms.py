"""How event lists, bins, curves and matrices fare in the forms that people save them in.

Usage: python benchmarks/saved_forms.py [COMMIT]

A form is read the same as its clean file, or refused with the right cause, or neither. A refusal
counts only if the option that settles it, where there is one, then gives the clean result. Many of
the forms were chosen because they once failed, so the counts are no sample of files at large.
"""

import json
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import boost_histogram as bh
import h5py
import numpy as np
import pandas as pd
import uproot
from commits import run_at
from file_writers import (
    arrow,
    as_json,
    blosc_dataset,
    dataset,
    hdf5,
    npy,
    npz,
    ods,
    pandas_hdf5,
    root,
    text,
    th1,
    uhi,
    uhi_hdf5,
    xlsx,
)

import wimpmass as wm

SAME, REFUSED, NEITHER = "read the same", "refused with the right cause", "neither"


class Form(NamedTuple):
    save: Callable[[Path], object]
    cause: str = ""
    """A pattern that the refusal must hold. Without one, the form must be read."""
    remedy: dict | None = None
    """The option that settles the refusal."""
    options: dict | None = None
    note: str = ""
    """A pattern that a note must hold. Without one, there must be no note."""


STRICT = [
    ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
    ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
]

KEV, EV, TIMES = [4.25, 27.5, 0.95, 12.0], [4250, 27500, 950, 12000], [7.5, 1.5, 3.5, 2.5]
PACKED = np.array([425, 2750, 95, 1200], "i2")
GAPS = [4.25, 999, 27.5, 0.95, 999, 12.0]
LEFT_OUT = r"left out \(2 in all\)"
IN_EV = {"unit": "eV"}
IN_KEV = {"unit": "keV"}
EVENT_ROWS = [["energy [eV]"], *([energy] for energy in EV)]
EVENT_FRAME = pd.DataFrame({"time": TIMES, "energy": EV, "unit": "eV"})
EVENTS = {
    "text": Form(text("4.25\n27.5\n0.95\n12\n")),
    "CSV with a column of units": Form(EVENT_FRAME.to_csv),
    "CSV whose units follow the errors": Form(
        text("E,sigma,energy_unit\n" + "".join(f"{e},9,eV\n" for e in EV))
    ),
    "CSV with the unit spelled out": Form(
        text("Energy (electronvolts)\n4250\n27500\n950\n12000\n")
    ),
    "CSV with a row of units and a dash": Form(
        text("E,flag\neV,-\n4250,0\n27500,1\n950,0\n12000,0\n")
    ),
    "CSV with a column that says photoelectrons": Form(
        pd.DataFrame({"energy": KEV, "unit": "PE"}).to_csv, note="photoelectrons"
    ),
    "a title that could name two columns": Form(
        text("# Recoil Deposited\n1.5 4.25\n0.5 27.5\n3.5 0.95\n2.25 12\n"),
        "may be a title",
        {"column": 1},
    ),
    "German thousands": Form(
        text("Nr;Energie [eV]\n1;4.250\n2;27.500\n3;950\n4;12.000\n"),
        "line 2: '4.250' is ambiguous",
    ),
    "German thousands in one column": Form(
        text("Energie [eV]\n4.250\n27.500\n950\n12.000\n"), "line 2: '4.250' is ambiguous"
    ),
    "three decimals": Form(text("energy\n4.250\n27.500\n0.950\n12.000\n")),
    "a line break in the first row": Form(
        text('note,energy\n"two\nlines",4.25\na,27.5\nb,0.95\nc,12\n'),
        "line 2: a quote is not closed",
    ),
    "text with a scale in a comment": Form(
        text("# scale_factor: 0.01\nenergy\n425\n2750\n95\n1200\n"),
        "scale_factor: 0.01' is not applied",
    ),
    "CSV with a column of scales": Form(
        pd.DataFrame({"energy": PACKED, "scale_factor": 0.01}).to_csv,
        "'scale_factor' is not applied",
    ),
    "JSON with a scale": Form(as_json({"energy": PACKED.tolist(), "scale_factor": 0.01})),
    "JSON with a scale of something": Form(
        as_json({"t": TIMES, "energy": KEV, "scale_factor": 2}), "not applied", IN_KEV
    ),
    "JSON with a fill value": Form(as_json({"energy": GAPS, "fill_value": 999}), note=LEFT_OUT),
    "JSON records with units": Form(lambda path: EVENT_FRAME.to_json(path, orient="records")),
    "JSON with the unit in its schema": Form(
        as_json(
            {"schema": {"fields": [{"name": "E", "unit": "eV"}]}, "data": [{"E": e} for e in EV]}
        )
    ),
    "JSON with the unit beside its rows": Form(
        as_json({"columns": ["E"], "data": [[e] for e in EV], "unit": "eV"})
    ),
    "JSON quantiles": Form(as_json({"kind": "quantiles", "energy": sorted(KEV)}), "quantiles"),
    "npy": Form(npy(KEV)),
    "npy records with units": Form(
        npy(np.rec.fromarrays([TIMES, EV, ["eV"] * 4], names="t,E,unit"))
    ),
    "npz with a scale": Form(npz(t=TIMES, energy=PACKED, energy_scale_factor=0.01)),
    "Parquet with a column of units": Form(EVENT_FRAME.to_parquet),
    "Parquet with categories of units": Form(EVENT_FRAME.astype({"unit": "category"}).to_parquet),
    "Parquet with two units": Form(
        arrow({"energy": [4250, 27.5], "unit": ["eV", "keV"]}), "Use one unit"
    ),
    "Parquet with the units of a detector": Form(arrow({"energy": KEV, "unit": list("ABBA")})),
    "Parquet with a scale": Form(arrow({"energy": PACKED}, {"energy": {"scale_factor": "0.01"}})),
    "Parquet with a description": Form(
        arrow({"energy": EV}, {"energy": {"description": "energy in eV"}}), "or in eV", IN_EV
    ),
    "Parquet of selected rows": Form(pd.DataFrame({"heat": KEV}, index=[3, 4, 8, 9]).to_parquet),
    "HDF5 with a scale": Form(hdf5({"energy": PACKED}, {"energy": {"scale_factor": 0.01}})),
    "HDF5 with a scale and an offset": Form(
        hdf5(
            {"E": PACKED - 100}, {"E": {"scale_factor": [10.0], "add_offset": [1e3], "units": "eV"}}
        )
    ),
    "HDF5 with a gain": Form(
        hdf5({"energy": KEV}, {"energy": {"gain": 1.2}}), "gain = 1.2", IN_KEV
    ),
    "HDF5 with a gain of 1": Form(hdf5({"energy": KEV}, {"energy": {"gain": 1.0, "run": 7}})),
    "HDF5 with a fill value": Form(
        hdf5({"energy": GAPS}, {"energy": {"_FillValue": 999}}), note=LEFT_OUT
    ),
    "HDF5 with a fill value of its own": Form(
        hdf5({"energy": dataset(data=GAPS, fillvalue=999)}), note=LEFT_OUT
    ),
    "HDF5 with a valid range": Form(
        hdf5({"energy": GAPS}, {"energy": {"valid_range": [0, 100]}}), note=LEFT_OUT
    ),
    "HDF5 with a mask": Form(
        hdf5({"t": np.rec.fromarrays([GAPS, np.equal(GAPS, 999)], names="energy,energy.mask")}),
        note=LEFT_OUT,
    ),
    "HDF5 with a long name": Form(
        hdf5({"energy": EV}, {"energy": {"long_name": "Energy [eV]"}}), "or in eV", IN_EV
    ),
    "HDF5 with a unit for each field": Form(
        hdf5({"t": np.rec.fromarrays([TIMES, EV], names="t,E")}, {"t": {"units": ["s", "eV"]}}),
        "or in eV",
        IN_EV,
    ),
    "HDF5 with a dataset of units": Form(hdf5({"energy": EV, "unit": ["eV"] * 4})),
    "HDF5 with a link": Form(
        hdf5(
            {"raw/energy": TIMES, "cal/v2": EV, "energy": h5py.SoftLink("/cal/v2")}, {"cal": IN_EV}
        ),
        options={"column": "energy"},
    ),
    "HDF5 with a link and a rival": Form(
        hdf5({"raw/energy": TIMES, "cal/v2": KEV, "energy": h5py.SoftLink("/cal/v2")}),
        "just one",
        {"column": "energy"},
    ),
    "HDF5 with a hard link": Form(
        hdf5(
            {
                "raw/energy": TIMES,
                "cal/v2": KEV,
                "energy": lambda file, name: file.update({name: file["cal/v2"]}),
            }
        ),
        options={"column": "energy"},
    ),
    "HDF5 with a link to a group": Form(
        hdf5({"v1/energy": TIMES, "v2/energy": KEV, "latest": h5py.SoftLink("v2")}),
        options={"column": "latest/energy"},
    ),
    "HDF5 with a link to a file": Form(
        hdf5({"raw/energy": TIMES, "energy": h5py.ExternalLink("cal.h5", "/v2")}),
        "other files",
        options={"column": "energy"},
    ),
    "HDF5 with a broken link": Form(
        hdf5({"raw/energy": TIMES, "energy": h5py.SoftLink("/cal/v2")}),
        "'cal/v2', which is missing",
        options={"column": "energy"},
    ),
    "HDF5 with a named type": Form(hdf5({"energy": KEV, "real": np.dtype("f8")})),
    "HDF5 with a user block": Form(hdf5({"energy": KEV}, userblock_size=512)),
    "HDF5 beside traces": Form(
        hdf5(
            {
                "energy": KEV,
                "traces": np.ones((4, 4096)).T,
                "more": np.ones((30, 3000)).T,
                "most": np.ones((3000, 3000), "i1"),
            }
        )
    ),
    "HDF5 from MATLAB": Form(
        hdf5({"m": [TIMES, KEV, TIMES]}, {"m": {"MATLAB_class": "double"}}, userblock_size=512),
        options={"column": 1},
    ),
    "HDF5 with blosc": Form(hdf5({"energy": blosc_dataset}), "filter.*(32001|blosc)"),
    "HDF5 that was never written": Form(
        hdf5({"energy": dataset(shape=(4,), dtype="f8")}), "never written"
    ),
    "HDF5 from pandas": Form(pandas_hdf5(pd.DataFrame({"time": TIMES, "energy": KEV}))),
    "HDF5 from pandas, in the index": Form(
        pandas_hdf5(pd.DataFrame({"time": TIMES}, pd.Index(KEV, name="energy")))
    ),
    "HDF5 from pandas, of selected rows": Form(
        pandas_hdf5(pd.DataFrame({"heat": KEV}, [3, 4, 8, 9]))
    ),
    "HDF5 from pandas, with units": Form(pandas_hdf5(EVENT_FRAME), "units in 'unit'", IN_EV),
    "TTree": Form(root(events={"time": TIMES, "energy": KEV})),
    "xlsx": Form(xlsx(EVENT_ROWS)),
    "xlsx as Strict Open XML": Form(xlsx(EVENT_ROWS, edits=STRICT)),
    "xlsx with formulas that give nothing": Form(
        xlsx([*EVENT_ROWS, ['=IF(B6,B6,"")']], edits=[('<c r="A6"', '<c r="A6" t="str"')])
    ),
    "xlsx with formulas never calculated": Form(
        xlsx([*EVENT_ROWS, ["=B6*2"]], edits=[("<v ?/>|<v></v>", "<v>0</v>")]), "line 6: .*formula"
    ),
    "xlsx with the unit in its format": Form(
        xlsx([["energy"], *EVENT_ROWS[1:]], {"A": '0" eV"'}), "or in eV", IN_EV
    ),
    "xlsx with a hidden sheet": Form(xlsx(EVENT_ROWS, is_hidden=True), "hidden", {"sheet": "run"}),
    "ods": Form(ods(EVENT_ROWS)),
}

EDGES, COUNTS = [3, 10, 17, 24], [41, 17, 7]
EDGES_IN_EV, TENFOLD = [1e3 * edge for edge in EDGES], [410, 170, 70]
BIN_FRAME = pd.DataFrame({"low": EDGES[:-1], "high": EDGES[1:], "counts": COUNTS})
BINS_IN_EV = BIN_FRAME.assign(low=EDGES_IN_EV[:-1], high=EDGES_IN_EV[1:], unit="eV")
BIN_ROWS = [list(BIN_FRAME), *BIN_FRAME.to_numpy().tolist()]
RIVALS = BIN_FRAME.rename(columns={"counts": "measured"}).assign(
    **{"expected events": [5.5, 3.2, 1.5]}
)


def bins_text(header="low,high,counts", second="10,17,17", last=""):
    return text(f"{header}\n3,10,41\n{second}\n17,24,7\n{last}")


BINS = {
    "CSV": Form(bins_text()),
    "CSV from pandas": Form(BIN_FRAME.to_csv),
    "CSV with a column of units": Form(BINS_IN_EV.to_csv),
    "CSV with a row of units": Form(bins_text("low,high,counts\nkeV,keV,-")),
    "centres under a commented header": Form(
        text("# Bin Center [keV] Events\n6.5 41\n13.5 17\n20.5 7\n")
    ),
    "centres with no unit": Form(text("# Bin Center Events\n6.5 41\n13.5 17\n20.5 7\n")),
    "measured beside expected": Form(RIVALS.to_csv, "could be in", {"column": "measured"}),
    "measured beside expected, in Parquet": Form(
        RIVALS.to_parquet, "could be in", {"column": "measured"}
    ),
    "measured beside expected, in npz": Form(
        npz(edges=EDGES, measured=COUNTS, expected_events=TENFOLD),
        "could be in",
        {"column": "measured"},
    ),
    "candidates beside signal counts": Form(
        RIVALS.set_axis(["low", "high", "candidates", "signal counts"], axis=1).to_csv,
        "could be in",
        {"column": 3},
    ),
    "N beside predicted counts": Form(
        RIVALS.set_axis(["low", "high", "N", "predicted counts"], axis=1).to_csv,
        "could be in",
        {"column": "N"},
    ),
    "counts beside a ratio": Form(BIN_FRAME.assign(**{"data/MC": [1, 2, 1]}).to_csv),
    "counts beside a model": Form(BIN_FRAME.assign(model=[5.5, 3.2, 1.5]).to_csv),
    "only an index beside the edges": Form(
        text("bin,low,high\n0,3,10\n1,10,17\n2,17,24\n"), "index"
    ),
    "edges that are bin numbers": Form(
        root(h=th1([0, 1, 2, 3], COUNTS, "bin number")), "number the bins"
    ),
    "counts per day": Form(bins_text("low,high,cpd"), "does not hold the events observed"),
    "counts per second": Form(bins_text("low,high,counts/s"), "does not hold the events observed"),
    "counts per hour, in HDF5": Form(
        hdf5({"edges": EDGES, "counts": COUNTS}, {"counts": {"unit": "1/h"}}),
        "does not hold the events observed",
    ),
    "weighted counts": Form(bins_text("low,high,weighted counts"), "does not hold the events"),
    "net counts": Form(bins_text("low,high,net counts"), "does not hold the events"),
    "counts in thousands": Form(bins_text("low,high,counts [x1000]"), "does not hold the events"),
    "counts beside weights": Form(BIN_FRAME.assign(weight=10).to_csv, note="'weight' was ignored"),
    "HDF5 marked as weighted": Form(
        hdf5({"edges": EDGES, "counts": TENFOLD}, {"counts": {"weighted": True}}), "weighted: True"
    ),
    "JSON marked as a density": Form(
        as_json({"edges": EDGES, "values": TENFOLD, "density": True}), "density: True"
    ),
    "cumulative counts": Form(bins_text("low,high,cumulative counts"), "cumulative"),
    "an edge that is n/a": Form(bins_text(second="10,n/a,17"), "line 3: 'n/a'"),
    "an edge that is an error": Form(bins_text(second="#DIV/0!,17,17"), "line 3: '#DIV/0!'"),
    "an edge with thousands": Form(
        text('low [eV],high,counts\n"3,000",10000,41\n10000,17000,17\n'),
        "line 2: '3,000' is ambiguous",
    ),
    "an empty edge": Form(bins_text(second="10,,17"), "line 3: the value is missing"),
    "an unnamed edge that is n/a": Form(text("3,10,41\n10,17,17\n17,n/a,7\n"), "line 3: 'n/a'"),
    "a last row of totals": Form(bins_text(last="Total,,65"), "line 5: 'Total'"),
    "a last row of totals, in xlsx": Form(
        xlsx([*BIN_ROWS, ["Total", None, 65]]), "line 5: 'Total'"
    ),
    "a null edge, in JSON": Form(
        as_json({"low": [3, None, 17], "high": EDGES[1:], "counts": COUNTS}), "entry 1"
    ),
    "a null edge, in Parquet": Form(BIN_FRAME.assign(low=[3, None, 17]).to_parquet, "entry 1"),
    "a NaN in an array of edges": Form(
        npz(edges=[3, np.nan, 17, 24], counts=COUNTS), "entry [01] .*NaN"
    ),
    "bins that overlap": Form(bins_text(second="9,17,17"), "line 3: the bin overlaps"),
    "JSON": Form(as_json({"edges": EDGES_IN_EV, "counts": COUNTS, "unit": "eV"})),
    "JSON from uhi": Form(as_json(uhi(EDGES_IN_EV, [0, *COUNTS, 0], "E [eV]"))),
    "npz": Form(npz(edges=EDGES, counts=COUNTS)),
    "npz with weights": Form(npz(edges=EDGES, counts=TENFOLD, sumw2=[4100, 1700, 700]), "weighted"),
    "npz with unit weights": Form(npz(edges=EDGES, counts=COUNTS, sumw2=COUNTS)),
    "npz in two dimensions": Form(
        npz(x_edges=EDGES, y_edges=EDGES, counts=np.ones((3, 3))), "2 dimensions"
    ),
    "Parquet with a column of units": Form(BINS_IN_EV.to_parquet),
    "Parquet with the edges as its index": Form(BIN_FRAME.set_index("low").to_parquet),
    "HDF5": Form(hdf5({"edges": EDGES_IN_EV, "counts": COUNTS}, {"edges": IN_EV})),
    "HDF5 with scaled edges": Form(
        hdf5({"edges": [30, 100, 170, 240], "counts": COUNTS}, {"edges": {"scale_factor": 0.1}})
    ),
    "HDF5 template": Form(hdf5({"bins/0": EDGES, "templates/template": COUNTS})),
    "HDF5 template in four dimensions": Form(
        hdf5({f"bins/{n}": EDGES for n in range(4)} | {"templates/template": np.ones((3,) * 4)}),
        "4 dimensions",
    ),
    "HDF5 from uhi": Form(
        uhi_hdf5(uhi(EDGES_IN_EV, [0, *COUNTS, 2], "E [eV]")),
        note="overflow bin above 24, which holds 2",
    ),
    "HDF5 from uhi, weighted": Form(
        uhi_hdf5(uhi(EDGES, [0, *TENFOLD, 0], "", [0, 4100, 1700, 700, 0])), "weighted"
    ),
    "HDF5 from pandas": Form(pandas_hdf5(BIN_FRAME.set_index("low"))),
    "TH1": Form(root(h=th1(EDGES_IN_EV, COUNTS, "E [eV]"))),
    "TH1 with unit weights": Form(root(h=th1(EDGES, COUNTS, variances=COUNTS))),
    "TH1 with weights": Form(root(h=th1(EDGES, TENFOLD, variances=[4100, 1700, 700])), "weighted"),
    "TH1 with labels": Form(
        root(h=bh.Histogram(bh.axis.StrCategory(list("abc"))).fill(list("aabc"))), "labels"
    ),
    "xlsx": Form(xlsx(BIN_ROWS)),
    "ods": Form(ods(BIN_ROWS)),
}

POINTS, VALUES = [2.5, 5, 11], [0.2, 0.6, 1.0]
CURVE_FRAME = pd.DataFrame({"Si": [0.1, 0.5, 0.9], "Ge": VALUES}, pd.Index(POINTS, name="energy"))
GE = {"column": "Ge"}
PERCENT_ROWS = [["energy", "efficiency [%]"], [2.5, 0.2], [5, 0.6], [11, 1.004]]
AS_PERCENT = (
    r'office:value-type="float"(?= office:value="(0\.|1\.0))',
    'office:value-type="percentage"',
)
CURVES = {
    "text": Form(text("2.5 0.2\n5 0.6\n11 1\n")),
    "commas, with whole numbers in most rows": Form(text("2.5,0.2\n5,0.6\n11,1\n11,1\n11,1\n")),
    "a row of units with a dash": Form(text("energy,efficiency\nkeV,-\n2.5,0.2\n5,0.6\n11,1\n")),
    "a row of units with a 1": Form(
        text("energy,efficiency\n[eV],1\n2500,0.2\n5000,0.6\n11000,1\n")
    ),
    "against a bin number": Form(
        text("s2_bin_number,efficiency\n0,0.2\n1,0.6\n2,1\n"), "count the rows"
    ),
    "against an energy bin": Form(
        as_json({"energy bin": [4, 5, 6], "efficiency": VALUES}), "count the rows"
    ),
    "a part beside the total": Form(
        text("E,total,trigger efficiency\n2.5,0.2,0.9\n5,0.6,1\n11,1,1\n"),
        "could be in",
        {"column": "total"},
    ),
    "a column of per cent signs": Form(text("E,eff,unit\n2.5,20,%\n5,60,%\n11,100,%\n")),
    "CSV from pandas": Form(CURVE_FRAME.to_csv, options=GE),
    "JSON from pandas": Form(CURVE_FRAME.to_json, options=GE),
    "JSON from pandas, split": Form(
        lambda path: CURVE_FRAME.to_json(path, orient="split"), options=GE
    ),
    "JSON from pandas, as a table": Form(
        lambda path: CURVE_FRAME.to_json(path, orient="table"), options=GE
    ),
    "Parquet from pandas": Form(CURVE_FRAME.to_parquet, options=GE),
    "Parquet with an unnamed index": Form(CURVE_FRAME.rename_axis(None).to_parquet, options=GE),
    "Parquet with a column of units": Form(
        arrow({"E": [2500, 5000, 11000], "eff": VALUES, "unit": ["eV"] * 3})
    ),
    "HDF5 from pandas": Form(pandas_hdf5(CURVE_FRAME), options=GE),
    "HDF5 from pandas, with an unnamed index": Form(
        pandas_hdf5(CURVE_FRAME.rename_axis(None)), options=GE
    ),
    "HDF5 with packed values": Form(
        hdf5({"E": POINTS, "eff": [50, 150, 250]}, {"eff": {"scale_factor": 0.004}})
    ),
    "HDF5 with a fill value": Form(
        hdf5({"E": [1, *POINTS], "eff": [-1, *VALUES]}, {"eff": {"_FillValue": -1}}),
        note="left out",
    ),
    "npy of two rows": Form(npy([POINTS, VALUES])),
    "npz": Form(npz(energy=POINTS, efficiency=VALUES)),
    "TGraph": Form(root(g=uproot.as_TGraph(pd.DataFrame({"x": POINTS, "y": VALUES})))),
    "xlsx in per cent": Form(xlsx(PERCENT_ROWS, {"B": "0.0%"}), note="clipped"),
    "xlsx with a literal per cent sign": Form(
        xlsx([["E", "eff"], [2.5, 20], [5, 60], [11, 100]], {"B": '0"%"'})
    ),
    "ods in per cent": Form(ods(PERCENT_ROWS, [AS_PERCENT]), note="clipped"),
}

BACKGROUNDS = {
    "CSV": Form(text("E,rate\n2.5,0.2\n5,0.6\n11,1\n")),
    "against a bin number": Form(
        text("s2_bin_number,events\n0,5\n1,7\n2,6\n3,2\n"), "count the rows"
    ),
    "against a channel": Form(text("channel,events\n10,5\n11,7\n12,6\n"), "count the rows"),
    "a column of a distribution function": Form(
        text("E,cdf\n2.5,0.2\n5,0.6\n11,1\n"), "cumulative", {"quantity": "density"}
    ),
    "JSON quantiles": Form(
        as_json({"coordinate_name": "cdf", "coordinate_system": [0, 0.7, 1], "map": POINTS}),
        "quantiles",
    ),
    "HDF5 quantiles": Form(
        hdf5({"x": POINTS, "y": VALUES}, {"y": {"kind": "cdf"}}),
        "quantiles",
        {"quantity": "density"},
    ),
    "a template": Form(root(g=uproot.as_TGraph(pd.DataFrame({"x": POINTS, "y": VALUES})))),
}

MATRIX = np.arange(24).reshape(2, 12) / 400
MATRIX_FRAME = pd.DataFrame(MATRIX, pd.Index([4.0, 8.0], name="energy_kev")).add_prefix("bin_")
MATRICES = {
    "text": Form(lambda path: np.savetxt(path, MATRIX)),
    "CSV with the energies first": Form(MATRIX_FRAME.to_csv),
    "CSV with the edges first": Form(
        MATRIX_FRAME.assign(energy_bin_start_kev=[2, 6], energy_bin_end_kev=[6, 10]).to_csv
    ),
    "CSV with other energies first": Form(
        MATRIX_FRAME.set_axis(pd.Index([40, 80], name="energy_kev")).to_csv,
        "line 2: .*40 keV, but true_edges",
    ),
    "CSV with numbers as names": Form(MATRIX_FRAME.set_axis(np.arange(12) + 0.5, axis=1).to_csv),
    "CSV from pandas": Form(pd.DataFrame(MATRIX).to_csv),
    "JSON": Form(as_json({"matrix": MATRIX.tolist()})),
    "JSON with sorted keys": Form(
        text(json.dumps(MATRIX_FRAME.to_dict("list"), sort_keys=True)), "order"
    ),
    "npy": Form(npy(MATRIX)),
    "npz with its edges": Form(npz(matrix=MATRIX, edges=[2, 6, 10]), "several arrays"),
    "Parquet": Form(MATRIX_FRAME.to_parquet),
    "HDF5": Form(hdf5({"matrix": MATRIX})),
    "HDF5 with a scale": Form(hdf5({"m": MATRIX * 400}, {"m": {"scale_factor": 1 / 400}})),
    "HDF5 from MATLAB": Form(hdf5({"m": MATRIX.T}, {"m": {"MATLAB_class": "double"}})),
    "HDF5 from pandas": Form(pandas_hdf5(MATRIX_FRAME)),
    "HDF5 columns": Form(hdf5(MATRIX_FRAME.to_dict("list")), "bin_0, bin_1, bin_10.* order"),
    "HDF5 columns with leading zeros": Form(hdf5({f"bin_{n:02}": MATRIX[:, n] for n in range(12)})),
    "xlsx": Form(xlsx(MATRIX.tolist())),
}


def load(path, lines):
    analysis = path.with_name("analysis.toml")
    analysis.write_text(f'[[experiment]]\ntarget = "Ge"\n{lines}')
    return wm.load_analysis(analysis).experiments[0]


def read_events(path, **options):
    reading = wm.read_events(path, **options)
    return [reading.value], reading.notes


def read_bins(path, **options):
    reading = wm.read_bins(path, **options)
    return [reading.value.edges, reading.value.counts], reading.notes


def read_curve(reader):
    def read(path, **options):
        reading = reader(path, **options)
        return [reading.value.x, reading.value.y], reading.notes

    return read


def read_matrix(path):
    edges = "true_edges = [2, 6, 10], measured_edges = { low = 0, high = 12, bins = 12 }"
    response = f'response = {{ probabilities = "{path.name}", {edges} }}'
    experiment = load(path, f"events = []\nq_min = 0\nq_max = 12\n{response}")
    return [experiment.response.probabilities], experiment.notes


KINDS = {
    "Event lists": (read_events, [KEV], EVENTS),
    "Bins": (read_bins, [EDGES, COUNTS], BINS),
    "Efficiencies": (read_curve(wm.read_efficiency), [POINTS, VALUES], CURVES),
    "Backgrounds": (read_curve(wm.read_background), [POINTS, VALUES], BACKGROUNDS),
    "Response matrices": (read_matrix, [MATRIX], MATRICES),
}


def outcome(kind, name, folder):
    """How a form fares, and what the reader said or gave."""
    read, clean, forms = KINDS[kind]
    form, path = forms[name], Path(folder, "table")
    form.save(path)

    def attempt(**options):
        try:
            arrays, notes = read(path, **(form.options or {}), **options)
        except wm.InputError as error:
            return REFUSED, str(error).replace(str(folder), "")
        pairs = zip(arrays, clean, strict=True)
        is_same = all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-12, 0) for a, b in pairs)
        is_noted = re.search(form.note, " ".join(notes)) if form.note else not notes
        return SAME if is_same and is_noted else NEITHER, f"{arrays} {notes}"

    found, said = attempt()
    if found == REFUSED and not (form.cause and re.search(form.cause, said)):
        return NEITHER, said
    if found == REFUSED and form.remedy and (mended := attempt(**form.remedy))[0] != SAME:
        return NEITHER, mended[1]
    return found, said


def outcomes():
    with tempfile.TemporaryDirectory() as folder:
        return {
            kind: {name: outcome(kind, name, folder)[0] for name in forms}
            for kind, (_, _, forms) in KINDS.items()
        }


def main(commit=None):
    found = run_at(commit, __file__, "--outcomes")
    print(f"| | Forms | {SAME.capitalize()} | {REFUSED.capitalize()} | {NEITHER.capitalize()} |")
    print("|---|---|---|---|---|")
    for kind, forms in found.items():
        counts = Counter(forms.values())
        print(f"| {kind} | {len(forms)} | {counts[SAME]} | {counts[REFUSED]} | {counts[NEITHER]} |")
    for kind, forms in found.items():
        if failed := [name for name, result in forms.items() if result == NEITHER]:
            print(f"\n{kind}, neither: {'; '.join(failed)}")


if __name__ == "__main__":
    if sys.argv[1:] == ["--outcomes"]:
        print(json.dumps(outcomes()))
    else:
        main(*sys.argv[1:])

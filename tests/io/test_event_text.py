"""Event lists as people save them."""

import gzip
import hashlib
import io

import numpy as np
import pandas as pd
import pytest

from wimpmass._util.errors import InputError
from wimpmass.io import events, source
from wimpmass.io.events import read_events

ENERGIES = [4.25, 27.5, 0.125]

SAME_EVENTS = {
    "bare": "4.25\n27.5\n0.125",
    "crlf": "4.25\r\n27.5\r\n0.125\r\n",
    "cr": "4.25\r27.5\r0.125\r",
    "doubled cr": "4.25\r\r\n27.5\r\r\n0.125\r\r\n",
    "blank rows": "\n\n4.25\n  \n27.5\n\t\n0.125\n\n\x1a",
    "comments": "# run 5\n% 12 days\n4.25 # first\n// skip 1.0\n27.5#x\n! 3\n0.125 % last\n",
    "title": "Germanium events\n\nEnergy (keV)\n4.25\n27.5\n0.125\n",
    "title that starts with a year": "2024 physics run\nenergy\n4.25\n27.5\n0.125\n",
    "trailing commas": "4.25,\n27.5,\n0.125,\n",
    "some trailing commas": "4.25\n27.5,\n0.125,\n",
    "trailing tabs": "4.25\t\n27.5\n0.125\t\t\n",
    "empty columns": ",energy,,\n,4.25,,\n,,,\n,27.5,,\n,0.125,,\n",
    "quoted": '"energy"\n"4.25"\n"27.5"\n"0.125"\n',
    "signs and exponents": "+4.25\n2.75E+01\n.125\n",
    "fortran": " 0.425D+01\n 0.275d2\n 1.25000-001\n",
    "powers of ten": "4.25`16\n2.75*^1\n1.25*10^−1\n",
    "csv": "id,Energy,time\n1,4.25,7\n2,27.5,8\n3,0.125,9\n",
    "csv with blanks": "id, Energy, time\n1, 4.25, 7\n2, 27.5, 8\n3, 0.125, 9\n",
    "csv with text": 'where,E_nr\n"top, left",4.25\nrun #5,27.5\n2024-03-15 12:00,0.125\n',
    "csv whose labels end in digits": "detector,energy\nGe 1,4.25\nGe 2,27.5\nGe 1,0.125\n",
    "whole numbers after such labels": "detector,E (eV)\nGe 1,4250\nGe 2,27500\nGe 1,125\n",
    "ragged csv": "energy,flag\n4.25\n27.5,bad\n0.125,\n",
    "semicolons": "Nr;Energie [keV]\n1;4,25\n2;27,5\n3;0,125\n",
    "excel hint": "sep=;\nt;energy\n1;4.25\n2;27.5\n3;0.125\n",
    "quoted decimal commas": 't,energy\n1,"4,25"\n2,"27,5"\n3,"0,125"\n',
    "lone decimal commas": "Energy\n4,25\n27,5\n0,125\n",
    "unit after a comma": "Energy, keV\n4,25\n27,5\n0,125\n",
    "blanks and decimal commas": "t energy\n1,5 4,25\n2,5 27,5\n3,5 0,125\n",
    "tabs": "run time\trecoil energy\n1\t4.25\n\t27.5\n3\t0.125\n",
    "aligning tabs": "t\tenergy\n1\t\t4.25\n1000000\t27.5\n3 0.125\n",
    "pipes": "| t | energy |\n| 1 | 4.25 |\n| 2 | 27.5 |\n| 3 | 0.125 |\n",
    "commented header": "# t [s] E [keV] dE [keV]\n# -----\n1 4.25 1\n2 27.5 1\n3 0.125 1\n",
    "header of aligned words": "Run time   Recoil energy\n1 4.25\n2 27.5\n3 0.125\n",
    "energy beside its error": "energy_err,energy\n1,4.25\n1,27.5\n1,0.125\n",
    "r": '"t" "energy"\n"1" 7 4.25\n"2" 8 27.5\n"3" 9 0.125\n',
    "eV": "Energy (eV)\n4250\n27500\n125\n",
    "eV as a name": "t,eV\n1,4250\n2,27500\n3,125\n",
    "remark below the header": "# t energy\n# made 2024\n1 4.25\n2 27.5\n3 0.125\n",
    "eV in a name": "t,energy_ev\n1,4250\n2,27500\n3,125\n",
    "eV after a slash": "E / eV\n4250\n27500\n125\n",
    "eV in camel case": "recoilEnergyEV\n4250\n27500\n125\n",
    "eV in two words": "Energy (E V)\n4250\n27500\n125\n",
    "eV in LaTeX": "$E_\\mathrm{R}$ [$\\mathrm{eV}$]\n4250\n27500\n125\n",
    "eV in a row of units": "time\tEnergy\ns\teV\n1\t4250\n2\t27500\n3\t125\n",
    "eV in each row": "4250 eV\n27500 eV\n125 eV\n",
    "eV in a first column": "unit,energy\neV,4250\neV,27500\neV,125\n",
    "eV in a last column": "energy,t,energy_unit\n4250,3,eV\n27500,1,eV\n125,2,eV\n",
    "grouped digits": 'Energy (eV)\n"4,250.0"\n"27,500.0"\n125.0\n',
    "grouped german digits": "t;Energie (eV)\n1;4.250,0\n2;27.500,0\n3;125\n",
    "MeV": "# energy in MeV\n0.00425\n0.0275\n0.000125\n",
    "threshold is not the unit": "# threshold 30 eV\n# resolution in eV: 5\n4.25\n27.5\n0.125\n",
    "ev is short for event": "ev,energy\n1,4.25\n2,27.5\n3,0.125\n",
    "mathematica": "(* run 5 *)\nenergies = {4.25`, 2.7\\\n5*^1,\n 0.125};\n",
    "json": "[4.25, 27.5, 0.125]",
    "one row": "4.25, 27.5, 0.125\n",
    "joined files": "\ufeff4.25\n\ufeff27.5\n0.125\n",
}
NOTED = {"title that starts with a year", "one row"}


@pytest.mark.parametrize("form", SAME_EVENTS)
def test_every_form_gives_the_same_events(write, form):
    reading = read_events(write(SAME_EVENTS[form]))
    assert reading.value.tolist() == pytest.approx(ENERGIES, rel=1e-15)
    assert len(reading.notes) == (form in NOTED)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_and_gzip(write, encoding, pack):
    stored = pack("# Détecteur à 20 µK\r\nE [eV]\r\n4250\r\n27500\r\n125\r\n".encode(encoding))
    reading = read_events(write(stored))
    assert reading.value.tolist() == ENERGIES
    assert reading.sha256 == hashlib.sha256(stored).hexdigest()


FAULTS = [
    ("1.5\nabc\n2.5\n", "line 2: 'abc' is not a number"),
    ("1.2.3\n1.5\n2.5\n", "line 1: '1.2.3' is not a number"),
    ("energy\nabout 4\n1.5\n2.5\n", "line 2"),
    ("energy\nlost\n1.5\n2.5\n", "line 2: 'lost' is not a number"),
    ('energy\n""\n1.5\n', "line 2: the value is missing"),
    ("energy\n#DIV/0!\n1.5\n", "line 2: '#DIV/0!' is not a number"),
    ("1.5\n#N/A\n2.5\n", "line 2: '#N/A' is not a number"),
    ("1.5\n1_000\n", "line 2: '1_000' is not a number"),
    ("1.5\n2.5\nTotal: 2\n", "line 3: 2 cells"),
    ("# note\n\n1.5\n\nnan\n", "line 5: the value is NaN"),
    ("1.5\n1e999\n", "line 2: the value is infinite"),
    ("1.5\n# x\n-2\n", "line 3: the energy -2 is negative"),
    ("t,energy\n1,\n2,3.5\n", "line 2: the value is missing"),
    ("t,energy\n1,2.5\n2,3,5\n", "line 3: 3 cells in a table of 2 columns"),
    ("energy t\n1.5 7\n8\n2.5 9\n", "line 3: 1 cell in a table of 2 columns"),
    ("1.5 2.5\n3.5\n4.5\n", "line 1: 2 cells"),
    ('energy,note\n1.5,"two\n2.5 lines"\n3.5,x\n', "line 2: a quote is not closed"),
    ("energy\n987.5\n1,234\n", "line 3: '1,234' is ambiguous"),
    ("t;energy\n1;2,5\n2;1.234\n", "line 3: '1.234' is ambiguous"),
    ("5 eV\n6 keV\n", "line 2: the unit is 'keV'"),
    ("unit,energy\neV,5\nkeV,6\n", "line 3: the unit is 'keV'"),
    ("{1.5,\n Sqrt[2]}", "line 2: 'Sqrt' is not a number"),
    ("{1.5, , 2}", "line 1: a value is missing"),
    ("{1.5,\n2.5,\n-1}", "line 3: the energy -1 is negative"),
    ("{{1, 2},\n{3}}", "line 2: a list of length 1"),
    ("{1.5, 2.5", "brackets do not match"),
    ("some\nwords\n", "line 2: 'words' is not a number"),
    ("1 4.5\n2 3.5\n", "2 columns.*Set column = 0, or column = 1"),
    ("E_ee,E_nr\n1,4.5\n2,3.5\n", "no header names just one.*'E_ee'.*'E_nr'"),
    ("4,25\n27,5\n", "If the comma is a decimal mark"),
    (",0\n0,4.5\n1,3.5\n", "Set column"),
    ("index\n0\n1\n", "looks like an index"),
    ("1.5 90\n2.5 60\n3.5 20\n4.5 9\n5.5 1\n", "binned spectrum"),
    ("Energy,Counts\n1,90\n2.5,60\n7,1\n", "binned spectrum"),
    ("energy,y\n1,90\n2,60\n4,20\n8,9\n16,1\n", "binned spectrum"),
    ("energy,N\n1,5\n3,3\n", "binned spectrum"),
    ("energy,efficiency\n1,0.5\n3,0.7\n", "binned spectrum"),
    ("E_time,recoil angle\n1.5,2\n", "no header names just one"),
    ("array([4.25, 27.5])", "line 1: .* is not a number"),
    ("E_low,E_high,counts\n0,1,5\n1,2,3\n", "binned spectrum"),
    ("# in eV\n# or in keV\n1.5\n", "in keV, by default, or in eV"),
    (b"\x80\x04\x95abc", "pickle"),
    (b"\x89HDF\r\n", "HDF5"),
    (b"\x01\x00\x00\x00\x00\x00\xf0\x3f" * 4, "binary data"),
    (gzip.compress(b"1.5\n" * 99, mtime=0)[:-9], "gzip data is damaged"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS)
def test_a_fault_names_the_file_and_the_cause(write, content, message):
    with pytest.raises(InputError, match=rf"table\.txt.*{message}"):
        read_events(write(content))


@pytest.mark.parametrize(
    ("content", "options", "expected", "note"),
    [
        ("Energy (keV_ee)\n1.5\n", {}, [1.5], "not nuclear-recoil"),
        ("# E in eVee\n1500\n", {}, [1.5], "not nuclear-recoil"),
        ("1.5\n", {"unit": "keVee"}, [1.5], "not nuclear-recoil"),
        ("S1 [PE]\n12\n", {}, [12], "photoelectrons"),
        ("Energy [J]\n12\n", {}, [12], "unit 'J' is not known"),
        ("E [eV]\n1.5\n", {"unit": "keV"}, [1.5], "header says eV"),
        ("Si,Ge\n1.5,2.5\n,3.5\n", {"column": "Si"}, [1.5], "line 3: column 0 ('Si') is empty"),
        ("# energy\n4,25\n27,5\n", {}, [4.25, 27.5], "decimal comma"),
        ("time\n1.5\n", {}, [1.5], "taken as the column's name"),
        ("Run 5\nenergy\n1.5\n", {}, [1.5], "line 1: 'Run 5' was skipped"),
        ("2\n1.5\n3.5\n", {}, [2, 1.5, 3.5], "count of rows"),
        ("energy,weight\n2.5,2\n1.5,1\n", {}, [2.5, 1.5], "'weight' was ignored"),
        ("1\n2\n3\n4\n5\n", {}, [1, 2, 3, 4, 5], "index"),
        ("energy counts\n1 9\n2 5\n", {"column": 0}, [1, 2], "binned spectrum"),
        ("2 9\n4 5\n6 7\n8 1\n10 1\n", {"column": 1}, [9, 5, 7, 1, 1], "binned spectrum"),
        ("energy\n", {}, [], "no events"),
        ("", {}, [], "no events"),
    ],
)
def test_doubtful_input_is_read_with_a_note(write, content, options, expected, note):
    reading = read_events(write(content), **options)
    assert reading.value.tolist() == expected
    assert len(reading.notes) == 1
    assert note in reading.notes[0]


def test_a_leading_zero_shows_that_a_comma_is_decimal(write):
    assert read_events(write("4,05\n27,5\n")).value.tolist() == [4.05, 27.5]


def test_an_index_beside_whole_numbers_is_not_a_decimal_comma(write):
    path = write("# events\n1,520\n2,77\n3,910\n")
    assert read_events(path, column=1, unit="eV").value.tolist() == [0.52, 0.077, 0.91]


@pytest.mark.parametrize("column", [1, "1", np.int64(1), "Heat (eV)", "heat"])
def test_column_by_name_or_number(write, column):
    path = write("Light (eV),Heat (eV)\n1,4250\n2,27500\n3,125\n")
    assert read_events(path, column=column).value.tolist() == ENERGIES


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "heet (eV)"}, r"Did you mean 'heat \(eV\)'"),
        ({"column": 3}, "count from 0"),
        ({"column": -1}, "count from 0"),
        ({"column": True}, "a name or a whole number"),
        ({"column": "x"}, "Choose one by its number"),
        ({"unit": "joule"}, "Unknown energy unit"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(InputError, match=message):
        read_events(write("heat (eV),x,x\n1,2,3\n"), **options)


def test_milli_and_mega_differ(write):
    path = write("2\n")
    assert read_events(path, unit="meV").value == [2e-6]
    assert read_events(path, unit="MeV").value == [2e3]


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_what_pandas_writes(write, options):
    frame = pd.DataFrame({"detector": ["a b", "c,d", "e"], "energy": ENERGIES})
    assert read_events(write(frame.to_csv(**options))).value.tolist() == ENERGIES


@pytest.mark.parametrize("line_end", ["\n", "\r"])
def test_a_long_file_keeps_every_row_and_its_line_numbers(write, line_end):
    energies = np.random.default_rng(1).exponential(20, 10_000)
    text = io.StringIO()
    np.savetxt(text, energies, header="energy")
    lines = text.getvalue().splitlines()
    lines[7000] = lines[7000].replace("e", "D")
    lines.insert(4000, "# second run")
    assert np.array_equal(read_events(write(line_end.join(lines))).value, energies)
    for fault in ("oops", "nan", "1 2"):
        with pytest.raises(InputError, match="line 9001:"):
            read_events(write(line_end.join([*lines[:9000], fault, *lines[9000:]])))


def test_the_limit_on_events(write, monkeypatch):
    monkeypatch.setattr(events, "MAX_EVENTS", 3)
    assert len(read_events(write("1.5\n" * 3)).value) == 3
    for too_many in ("1.5\n" * 4, "[1.5, 1.5, 1.5, 1.5]", "not parsed\n" * 20_000):
        with pytest.raises(InputError, match="limit of 3"):
            read_events(write(too_many))


def test_the_limits_on_size(write):
    with pytest.raises(InputError, match=r"limit for such a file\."):
        source.open_source(write("1.5\n" * 1000), max_bytes=3999)
    with pytest.raises(InputError, match="after gunzip"):
        source.open_source(write(gzip.compress(b"1.5\n" * 1000)), max_bytes=3999)
    with pytest.raises(InputError, match="line 2: the line is longer"):
        read_events(write("energy\n" + "1.5 " * 300_000))


def test_paths_that_are_no_file(write, tmp_path):
    write("1.5\n", "germanium.txt")
    with pytest.raises(InputError, match=r"no such file. Did you mean 'germanium\.txt'"):
        read_events(tmp_path / "germanum.txt")
    with pytest.raises(InputError, match="is a folder"):
        read_events(tmp_path)
    with pytest.raises(InputError, match="name of a file"):
        read_events([1.5])

"""Excel and OpenDocument sheets."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

import wimpmass as wm
from wimpmass.io.formats import workbooks

ENERGIES = [1.234, 27.5, 8]
ROWS = [
    ["#", "Energy [eV]", "date"],
    *([n, 1e3 * e, datetime.date(2024, 3, n)] for n, e in enumerate(ENERGIES, 1)),
]


@pytest.fixture(params=["xlsx", "ods"])
def book(request, tmp_path):
    def save(**sheets):
        path = tmp_path / f"book.{request.param}"
        with pd.ExcelWriter(path) as writer:
            for name, rows in sheets.items():
                pd.DataFrame(rows, dtype=object).to_excel(
                    writer, sheet_name=name, header=False, index=False
                )
        return path

    return save


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Germanium events", None, None], [None] * 3, *ROWS],
        [[None, *row] for row in ROWS],
        [[energy] for energy in ENERGIES],
        [["energy"], [1.234], ["27.5"], [None], [8]],
    ],
)
def test_the_sheet_with_numbers_is_read(book, rows):
    reading = wm.read_events(book(notes=[["Taken underground"]], run=rows))
    assert (reading.value.tolist(), reading.notes, reading.summary.part) == (ENERGIES, (), "run")


def test_of_several_sheets_the_user_picks_one(book, follow):
    path = book(Si=[["E"], [2.5]], Ge=ROWS)
    with pytest.raises(wm.InputError, match='sheet = "Si", or sheet = "Ge"'):
        wm.read_events(path)
    assert [one.value.tolist() for one in follow(wm.read_events, path)] == [[2.5], ENERGIES]
    assert wm.read_events(path, sheet=1).value.tolist() == ENERGIES
    with pytest.raises(wm.InputError, match="Did you mean 'Ge'"):
        wm.read_events(path, sheet="Gee")


def test_curves_and_bins(book):
    path = book(eff=[["E", "eff"], [2, 0.1], [5, 0.5]], bins=[["low", "high", "counts"], [0, 2, 9]])
    assert wm.read_efficiency(path, sheet="eff").value.y.tolist() == [0.1, 0.5]
    assert wm.read_bins(path, sheet="bins").value.counts.tolist() == [9]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1", datetime.date(2024, 5, 1), "1,234", True])
def test_a_spoilt_cell_is_refused_with_its_row(book, cell):
    with pytest.raises(wm.InputError, match="line 3: "):
        wm.read_events(book(run=[["energy"], [1.5], [cell], [2.5]]))


def test_a_hidden_sheet_is_read_only_when_asked_for(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1.5])
    old = book.create_sheet("old")
    old.append([2.5])
    old.sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    assert [wm.read_events(tmp_path / "a.xlsx", sheet=s).value[0] for s in (None, "old")] == [
        1.5,
        2.5,
    ]


def open_document(path, rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "content.xml", f'<d {spaces}><table:table table:name="s">{rows}</table:table></d>'
        )
    return path


def test_repeated_rows_count_and_padding_does_not(tmp_path):
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    value = '<table:table-cell office:value="1.5"/>'
    padding = '<table:table-cell table:number-columns-repeated="16383"/>'
    path = open_document(tmp_path / "a.ods", row(3, value + padding) + row(1048573, padding))
    assert wm.read_events(path).value.tolist() == [1.5] * 3
    with pytest.raises(wm.InputError, match="more cells than the limit"):
        wm.read_events(open_document(path, row(10**10, value)))
    with pytest.raises(wm.InputError, match="damaged"):
        wm.read_events(open_document(path, row(3, value) + "<table:table-row>"))


def test_the_limit_holds_once_unpacked(book, monkeypatch):
    path = book(run=[[1.5]] * 500)
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", path.stat().st_size + 1)
    with pytest.raises(wm.InputError, match="unpacks to more than the limit"):
        wm.read_events(path)


def test_only_a_workbook_has_sheets(write):
    with pytest.raises(wm.InputError, match="Leave out sheet"):
        wm.read_events(write("1.5\n"), sheet="run")

"""What holds for the reader on any input."""

import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from wimpmass._util.errors import InputError
from wimpmass.io.curve_files import read_efficiency
from wimpmass.io.events import read_events

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
energy_lists = st.lists(st.floats(0, 1e6), min_size=1, max_size=12)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.txt"


@st.composite
def tables(draw):
    """The energies, the lines that hold them with a header first, and the energies as written."""
    energies = draw(energy_lists)
    delimiter = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]))
    mark = draw(st.sampled_from([".", ","] if "," not in delimiter else ["."]))
    exponent = draw(st.sampled_from("eED"))
    before = draw(st.sampled_from([[], ["7"], ["Ge1", "3"]]))
    after = draw(st.sampled_from([[], ["12"], ["top"]]))
    ending = draw(st.sampled_from(["", delimiter]))
    names = [*"ab"[: len(before)], "energy", *"c"[: len(after)]]
    cells = [f"{energy:.17e}".replace("e", exponent).replace(".", mark) for energy in energies]
    rows = [delimiter.join([*before, cell, *after]) + ending for cell in cells]
    return energies, [delimiter.join(names), *rows], cells


@quick
@given(
    tables(),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\n# 1.5\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_any_dialect_gives_back_the_same_bits(path, table, line_end, encoding, pack):
    energies, lines, _ = table
    path.write_bytes(pack(line_end.join(["# détecteur", *lines]).encode(encoding)))
    assert read_events(path, column="energy").value.tolist() == energies


@quick
@given(tables(), st.sampled_from(["1.2.3", "n/a", "nan", "-1", "4x", "#N/A", "<5"]), st.data())
def test_a_spoilt_row_is_never_dropped(path, table, spoilt, data):
    _, lines, cells = table
    row = data.draw(st.integers(0, len(cells) - 1))
    lines.append(lines[-1])
    lines[row + 1] = lines[row + 1].replace(cells[row], spoilt)
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {row + 2}:"):
        read_events(path, column="energy")


FRAGMENTS = [*'015.,;|\t \n\n\n\r"#%{}[]-e\\\xa0\x0c', "energy", "keV", "nan", "1.5", "1,5", "(*"]


@settings(quick, max_examples=400)
@given(st.lists(st.sampled_from(FRAGMENTS), max_size=30).map("".join).map(str.encode) | st.binary())
def test_any_content_gives_numbers_or_an_input_error(path, content):
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        energies = read_events(path).value
        assert ((energies >= 0) & np.isfinite(energies)).all()
    with contextlib.suppress(InputError):
        efficiency = read_efficiency(path).value.y
        assert ((efficiency >= 0) & (efficiency <= 1)).all()


TITLE_WORDS = [
    *("Deposited", "Measured", "Germanium", "Ge76", "Recoil", "Event", "Low", "Detector", "Run"),
    *("energy", "energy [keV]", "energies", "Efficiency", "efficiency", "curve", "of", "data"),
    *("Simulated", "selected", "vs", "2024", "NR", "Final", "Background", "index"),
]
REMARKS = [
    *("WIMP mass [GeV]: 50", "Mean work function [eV]: 13.6", "threshold 30 eV", "run 5, Si"),
    *("Beam energy [MeV]", "columns: see the paper", "exposure = 5.6 kg day", "-----", "1 2 3"),
]


def could_be_names(words):
    """Nothing can tell the title "index energy" from the header that it spells."""
    return len(words) > 1 and set(words) <= {
        "energy",
        "energy [keV]",
        "energies",
        "Efficiency",
        "efficiency",
        "index",
        "Run",
        "Event",
        "NR",
    }


@st.composite
def dressed(draw, columns):
    """A table of these (possible names, cells), with a title, remarks, an index and any order.

    Also whether it has a header that is no comment, and whether that is its first line.
    """
    rows = len(columns[0][1])
    separator = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "|"]))
    header_mark = draw(st.sampled_from(["", "# ", None]))
    columns = draw(st.permutations(columns))
    if (start := draw(st.sampled_from([None, 0, 1]))) is not None:
        blank = [""] if separator in ",;" and header_mark == "" else []
        columns = [(["index", "n", "id", *blank], range(start, start + rows)), *columns]
    words = st.lists(st.sampled_from(TITLE_WORDS), min_size=1, max_size=4, unique=True)
    titles = draw(st.lists(words.filter(lambda title: not could_be_names(title)), max_size=1))
    # A word for each column is a known fault, which the last test of this file holds.
    titles = [title for title in titles if len(" ".join(title).split()) != len(columns)]
    lines = [draw(st.sampled_from(["# ", ""])) + " ".join(title) for title in titles]
    lines += [f"# {remark}" for remark in draw(st.lists(st.sampled_from(REMARKS), max_size=2))]
    lines = draw(st.permutations(lines))
    if header_mark is not None:
        names = [draw(st.sampled_from(possible)) for possible, _ in columns]
        lines.append(header_mark + separator.join(names))
    cells = zip(*(values for _, values in columns), strict=True)
    text = "\n".join([*lines, *(separator.join(map(str, row)) for row in cells)])
    return text, header_mark == "", header_mark == "" and len(lines) == 1


def rightly_or_refused(follow, reader, path, table, is_right):
    """A plain table is read. A refusal of any other with a header offers a setting that helps."""
    text, has_header, is_plain = table
    path.write_text(text)
    try:
        value = reader(path).value
    except InputError:
        event("refused")
        assert not is_plain, text
        is_mended = any(is_right(one.value) for one in follow(reader, path))
        assert is_mended or not has_header, text
    else:
        event("read")
        assert is_right(value)


decimals = st.integers(111, 9999).filter(lambda n: n % 100).map(lambda n: n / 100)
ENERGY_NAMES = ["energy", "E", "E_nr", "Energy [keV]", "Q"]


@settings(quick, max_examples=300)
@given(st.lists(decimals, min_size=3, max_size=7, unique=True), st.booleans(), st.data())
def test_events_are_read_rightly_or_refused(path, follow, energies, has_more, data):
    more = [(["time", "sigma", "quality", "z"], [round(e / 7, 2) for e in energies])]
    table = data.draw(dressed([(ENERGY_NAMES, energies), *more * has_more]))
    rightly_or_refused(follow, read_events, path, table, lambda value: value.tolist() == energies)


@settings(quick, max_examples=300)
@given(
    st.lists(decimals, min_size=3, max_size=7, unique=True).map(sorted), st.booleans(), st.data()
)
def test_a_curve_is_read_rightly_or_refused(path, follow, energies, has_more, data):
    values = [data.draw(st.integers(1, 99)) / 100 for _ in energies]
    more = [(["eff_err", "error"], [round(value / 10, 3) for value in values])]
    columns = [([*ENERGY_NAMES, "x"], energies), (["eff", "Efficiency", "acceptance"], values)]
    table = data.draw(dressed([*columns, *more * has_more]))

    def is_right(curve):
        return (curve.x.tolist(), curve.y.tolist()) == (energies, values)

    rightly_or_refused(follow, read_efficiency, path, table, is_right)


@pytest.mark.xfail(strict=True, reason="a title with a word for each column passes for the header")
def test_a_title_above_a_commented_header_is_not_taken_for_names(path):
    rows = "".join(f"{n} {2 + n} 0.{5 + n} 0.01\n" for n in range(3))
    path.write_text(f"Recoil Deposited Measured Efficiency\n# index energy eff eff_err\n{rows}")
    assert read_efficiency(path).value.y.tolist() == [0.5, 0.6, 0.7]

"""What holds for the reader on any input."""

import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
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

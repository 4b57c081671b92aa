import contextlib
import io
import re
import sys
from pathlib import Path

import pytest

import wimpmass as wm
from wimpmass._util.spelling import spelled
from wimpmass._util.tables import Table
from wimpmass.cli import main

STORED = Path(__file__).parents[1] / "stored/format1"


@contextlib.contextmanager
def streams(encoding):
    """Strict standard output and error in this encoding; gives a function that reads them."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        yield lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("1σ interval", "1 sigma interval"),
        ("χ² ± δm", "chi^2 +/- delta m"),
        ("σ_p [10⁻³ cm²]", "sigma_p [10^-3 cm^2]"),
        ("⟨v⟩ of f₁, 1/√Q", "<v> of f1, 1/sqrt(Q)"),
        ("Détecteur 検", r"Detecteur \u691c"),
    ],
)
def test_symbols_are_spelled_out(text, plain):
    assert spelled(text) == plain


@pytest.mark.parametrize(
    ("encoding", "head"), [("utf-8", "1σ é"), ("cp1252", "1 sigma é"), ("ascii", "1 sigma e")]
)
def test_a_table_stays_aligned_and_keeps_what_can_be_encoded(encoding, head):
    with streams(encoding) as written:
        print(Table(["1σ é", "B"], [["∞", "C"], ["1 ± 2", "D"]], ["2σ"]))
    top, _, first, second, _ = written().splitlines()
    assert top.startswith(head)
    assert top.index("B") == first.index("C") == second.index("D")


def test_every_repr_prints_in_ascii(pair):
    plan = wm.load_study(STORED / "study.toml")
    described, result = plan.describe(), wm.fit(pair)
    shown = [result, wm.study(plan), wm.forecast(plan), wm.reconstruct(pair, mass=30), plan]
    shown += [wm.load_analysis(STORED / "analysis.toml"), *pair]
    shown += [getattr(one, name) for one in shown for name in vars(one) if name[0] != "_"]
    with streams("ascii") as written:
        # Python itself prints text, and containers of it.
        print(*(repr(one) for one in shown if type(one).__module__.startswith("wimpmass")))
        assert plan.describe() == described
    assert "1 sigma" in written()
    assert "\\u" not in written()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["fit", STORED / "analysis.toml"], "1 sigma"),
        (["study", STORED / "study.toml"], "+/-"),
        (["reconstruct", "--help"], "GeV/cm^3"),
    ],
)
def test_the_command_writes_plain_ascii(arguments, expected, encoding, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["wimpmass", *map(str, arguments)])
    monkeypatch.setattr("gc.freeze", lambda: None)
    with streams(encoding) as written, pytest.raises(SystemExit, match="0"):
        main()
    assert expected in written()
    assert written().isascii()
    assert not re.search(r"\?|\\[ux]", written())

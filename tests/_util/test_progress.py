import contextlib
import io
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from common import paper_plan

import wimpmass as wm
from wimpmass._util import progress
from wimpmass._util.progress import reporting_progress, tracked


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.delenv(progress.SWITCH, raising=False)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    for name in ("_QUIET_SECONDS", "_BAR_SECONDS", "_LOG_SECONDS"):
        monkeypatch.setattr(progress, name, 0)


def test_quick_work_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 60)
    assert list(tracked("abc", "Letters")) == ["a", "b", "c"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [io.StringIO, Terminal, Notebook])
def test_a_log_gets_lines_and_a_screen_a_bar(kind, capsys):
    with contextlib.redirect_stderr(kind()) as stream:
        for item in tracked(range(4), "Masses"):
            deadline = time.monotonic() + 30
            while f"{item}/4" not in stream.getvalue() and time.monotonic() < deadline:
                time.sleep(0.001)
    text = stream.getvalue()
    if kind is io.StringIO:
        assert "\r" not in text
        assert "\nMasses: 2/4 in 00:" in text
    else:
        assert text.count("\n") == 1
        assert "\rMasses: [##########----------] 2/4 in 00:" in text
    assert " left" in text
    assert "4/4" in text.splitlines()[-1]
    assert capsys.readouterr().out == ""


def test_only_the_outermost_shows_and_an_error_frees_its_place(capsys):
    with pytest.raises(ZeroDivisionError):
        [1 / item for item in tracked([1, 0], "Failing")]
    with reporting_progress("Outer"), ThreadPoolExecutor(1) as pool:
        list(tracked(range(3), "Inner"))
        pool.submit(list, tracked(range(3), "Inner")).result()
    written = capsys.readouterr().err
    assert "Outer" in written
    assert "Inner" not in written


def test_a_study_shows_unless_it_is_silenced(monkeypatch, capsys):
    plan = paper_plan(toys=3, calibration="gaussian")
    wm.study(plan)
    assert "Toys: 3/3" in capsys.readouterr().err
    wm.study(plan, progress=False)
    with reporting_progress("Outer", shown=False):
        wm.study(plan)
    monkeypatch.setenv(progress.SWITCH, "0")
    wm.study(plan)
    assert capsys.readouterr() == ("", "")

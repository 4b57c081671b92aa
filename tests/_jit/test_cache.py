"""The cache, through fresh processes that run one small kernel of a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import wimpmass as wm
from wimpmass._jit import cache

# The kernel calls one in another file, and that takes a constant from a third.
PROBE = """from wimpmass._jit.options import kernel
from wimpmass.physics import kinematics

@kernel
def probe(mass):
    return kinematics.speed_per_root_energy(mass, 70.0)
"""
RUN = "from wimpmass.probe import probe; print(probe(50.0), len(probe.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "site" / "wimpmass"
    shutil.copytree(Path(wm.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__init__.py").write_text("")  # which spares importing the rest
    (copy / "probe.py").write_text(PROBE)
    return copy


@pytest.fixture
def run(tmp_path, package):
    def value_and_whether_loaded(path=package.parent, before=""):
        settings = {"PYTHONPATH": str(path), "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
        command = [sys.executable, "-B", "-W", "error", "-c", before + RUN]
        output = subprocess.check_output(command, env=os.environ | settings, text=True).split()
        return float(output[0]), output[1] == "1"

    return value_and_whether_loaded


def test_a_kernel_follows_its_content_and_not_its_place(tmp_path, package, run):
    files = set(package.rglob("*"))
    value, loaded = run()
    assert not loaded
    assert set(package.rglob("*")) == files  # so uninstalling leaves nothing
    archive = shutil.make_archive(tmp_path / "elsewhere", "zip", package.parent)
    assert run(archive) == (value, True)

    (kept,) = (tmp_path / "wimpmass").iterdir()
    kept.write_bytes(kept.read_bytes()[:1000])
    assert run() == (value, False)
    assert run() == (value, True)

    with (package / "physics" / "constants.py").open("a") as constants:
        constants.write("SPEED_OF_LIGHT *= 2\n")
    assert run() == (2 * value, False)


CHAIN = """import numpy as np
from wimpmass._jit.options import hot_kernel, kernel

@kernel
def inner(mass):
    return np.ones(2)[1] + mass

@hot_kernel
def middle(mass):
    return 2 * inner(mass)

@kernel
def probe(mass):
    return middle(mass) + 1
"""


def test_kernels_that_call_each_other_load_in_any_order_and_without_each_other(
    tmp_path, package, run
):
    def first(*names):
        return "import wimpmass.probe as p; " + "".join(f"p.{name}(1.0); " for name in names)

    def delete(name):
        (file,) = (tmp_path / "wimpmass").glob(f"{name}-*")
        file.unlink()

    (package / "probe.py").write_text(CHAIN)
    assert run() == (103, False)
    assert run(before=first("probe", "inner", "middle")) == (103, True)
    assert run(before=first("inner", "middle")) == (103, True)
    delete("inner")
    delete("probe")
    assert run() == (103, False)  # upon a loaded kernel, which brings the code that it calls
    assert run() == (103, True)
    assert run(before=first("inner")) == (103, True)


def test_a_change_in_the_compiler_is_noticed(package, run):
    run()
    with (package / "_jit" / "compiler" / "shortcuts.py").open("a") as shortcuts:
        shortcuts.write("# changed\n")
    assert not run()[1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_over_the_quota_leaves_nothing_and_does_no_harm(tmp_path, run):
    assert run(before="import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100)); ")[0] > 0
    assert not list((tmp_path / "wimpmass").iterdir())


def test_the_kernels_unused_for_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age, name in enumerate(["b.kernel", "c.kernel", "a.kernel", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    cache._prune(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"b.kernel", "c.kernel", "notes.txt"}

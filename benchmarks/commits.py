"""Running a script against the package at another commit, and saying where a figure comes from."""

import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from io import BytesIO
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "eb801b9"


def source_at(commit):
    """The folder from which to import that commit's package; None means the working tree."""
    if commit is None:
        return ROOT / "src"
    name = _git("rev-parse", commit).decode().strip()
    folder = Path(tempfile.gettempdir()) / f"wimpmass-at-{name}"
    if not folder.exists():
        with tarfile.open(fileobj=BytesIO(_git("archive", name, "src"))) as archive:
            archive.extractall(folder, filter="data")
    return folder / "src"


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def provenance():
    """The commit and the machine. A commit ends in "+" if the code has changed since."""
    try:
        commit = _git("rev-parse", "--short", "HEAD").decode().strip()
        commit += "+" * bool(_git("status", "--porcelain", "src", "benchmarks/*.py"))
    except (OSError, subprocess.CalledProcessError):  # not a checkout
        commit = None
    machine = {"processor": _processor(), "cores": os.cpu_count()}
    machine["python"] = platform.python_version()
    machine |= {name: version(name) for name in ("numpy", "scipy", "numba", "iminuit")}
    return {"commit": commit, "machine": machine}


def _processor():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def run_at(commit, script, *arguments, **environment):
    """What the script prints as JSON, when it imports that commit's package and has one thread."""
    settings = os.environ | {"PYTHONPATH": str(source_at(commit)), "OMP_NUM_THREADS": "1"}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, str(script), *arguments]
    output = subprocess.run(command, env=settings | environment, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout)

"""Running a script against the package as it stood at another commit."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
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


def run_at(commit, script, *arguments, **environment):
    """What the script prints as JSON, when it imports that commit's package and has one thread."""
    settings = os.environ | {"PYTHONPATH": str(source_at(commit)), "OMP_NUM_THREADS": "1"}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, str(script), *arguments]
    output = subprocess.run(command, env=settings | environment, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout)

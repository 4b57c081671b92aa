"""A study's folder: its settings, each finished chunk in a file of its own, and the result."""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.atomic import PARTIAL_SUFFIX, write_atomically
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document, read_document, to_json
from wimpmass._util.spelling import spelled
from wimpmass.studies.result import SUMMARY_FILE, TOYS_FILE, StudyResult, load_study_result

# Raise this whenever the same study file gives other records or another description: when toys
# are drawn or fitted differently, records gain a field, or "auto" resolves to another method.
TOY_FORMAT = 3

MANIFEST = "settings.json"
_RESULT_FILES = (TOYS_FILE, SUMMARY_FILE)
_WITHOUT_SETTINGS = (
    "Choose another folder. Or, if this one holds this very study, run the study with one toy "
    f"(--toys 1) into a new folder, copy that folder's {MANIFEST} over this one, and resume."
)


class Checkpoint:
    """Opens or starts the folder. One that holds anything else is refused, and left as it is.

    The number of toys may differ from the folder's, and chunks may have any length. `chunk_size`
    is only recorded, since released versions ask for it.
    """

    def __init__(
        self, folder: str | os.PathLike[str], settings: dict[str, Any], chunk_size: int
    ) -> None:
        self.folder = Path(os.path.expanduser(folder))
        self._toys = self._most_toys = settings["toys"]
        # Each format's chunks have their own names, so that no interruption can mix them.
        self._prefix = f"format{TOY_FORMAT}-" if TOY_FORMAT > 1 else ""
        manifest = self.folder / MANIFEST
        if manifest.is_file():
            stored = _read_manifest(manifest)
            toy_format, toys = self._check(stored, settings), stored["settings"].get("toys", 0)
            self._most_toys = max(self._toys, toys)
            if toy_format < TOY_FORMAT:
                self._copy_result(self.folder / f"before-format{TOY_FORMAT}")
            elif toys >= self._toys:
                return
        elif self.folder.is_dir() and any(
            p.suffix != PARTIAL_SUFFIX for p in self.folder.iterdir()
        ):
            raise InputError(f"{self.folder} holds files that are no study. Choose another folder.")
        settings = settings | {"toys": self._most_toys}
        content = document(toy_format=TOY_FORMAT, settings=settings, chunk_size=chunk_size)
        write_atomically(manifest, to_json(content))

    def _check(self, stored: dict[str, Any], settings: dict[str, Any]) -> int:
        """The folder's toy format, if this study can go on in it."""
        found = stored.get("toy_format", 1)
        if not isinstance(found, int) or found > TOY_FORMAT:
            raise InputError(
                f"{self.folder} holds toys of format {found!r}, and this version makes format "
                f"{TOY_FORMAT}. Upgrade wimpmass, or choose another folder."
            )
        older, before = found < TOY_FORMAT, stored["settings"] | {"toys": self._toys}
        # An older version knew fewer settings, and may have chosen another method for "auto".
        keys = [key for key in settings if not older or (key in before and key != "methods")]
        if changed := [key for key in keys if not _same(before.get(key), settings[key], older)]:
            raise InputError(
                f"{self.folder} holds a study with different settings ({', '.join(changed)}). "
                "Choose another folder, or restore the settings to resume."
            )
        return found

    def _copy_result(self, target: Path) -> None:
        for name in _RESULT_FILES:
            if (self.folder / name).is_file():
                write_atomically(target / name, (self.folder / name).read_bytes())

    def load(self, records: Floats) -> np.ndarray:
        """Fill `records` (masses, fits, toys, fields), and mark the toys found for each mass."""
        masses, fits, toys, fields = records.shape
        found = np.zeros((masses, toys), bool)
        for path in self.folder.glob("chunks/*.npy"):
            name = re.fullmatch(rf"{self._prefix}mass(\d+)-toy(\d+)", path.stem)
            if not name or (index := int(name[1])) >= masses or (first := int(name[2])) >= toys:
                continue
            chunk = _read_chunk(path)  # a damaged one is computed again
            if chunk is not None and chunk.shape[::2] == (fits, fields):
                end = min(toys, first + chunk.shape[1])
                records[index, :, first:end] = chunk[:, : end - first]
                found[index, first:end] = True
        return found

    def save(self, mass_index: int, first: int, records: Floats) -> None:
        name = f"{self._prefix}mass{mass_index}-toy{first}.npy"
        _write_chunk(self.folder / "chunks" / name, records)

    def finish(self, result: StudyResult) -> None:
        """Store the result, unless one of more toys is there."""
        if self._toys < self._most_toys:
            with contextlib.suppress(InputError):
                if len(load_study_result(self.folder).rows[0].records) > self._toys:
                    return
        # An earlier result stays in place until both new files are written.
        staging = self.folder / f"result{os.getpid()}{PARTIAL_SUFFIX}"
        result.save(staging)
        for name in _RESULT_FILES:
            (staging / name).replace(self.folder / name)
        staging.rmdir()


def _read_manifest(path: Path) -> dict[str, Any]:
    stored = read_document(
        path, "study's checkpoint", ("settings", "chunk_size"), _WITHOUT_SETTINGS
    )
    settings = stored["settings"]
    if not (isinstance(settings, dict) and isinstance(settings.get("toys", 0), int)):
        raise InputError(f"The settings in {path} are damaged. {_WITHOUT_SETTINGS}")
    return stored


def _write_chunk(path: Path, records: Floats) -> None:
    """A NumPy file followed by its SHA-256, which NumPy and released versions pass over."""
    np.save(stream := io.BytesIO(), records, allow_pickle=False)
    content = stream.getvalue()
    write_atomically(path, content + hashlib.sha256(content).digest())


def _read_chunk(path: Path) -> Floats | None:
    """The records (fits, toys, fields), or None if the file is damaged."""
    try:
        content = path.read_bytes()
        records = np.lib.format.read_array(stream := io.BytesIO(content), allow_pickle=False)
    except Exception:  # a damaged header fails in many ways, down to errors of Python's tokenizer
        return None
    checksum = stream.read()
    is_whole = checksum == hashlib.sha256(content[: len(content) - len(checksum)]).digest()
    return records if is_whole and records.ndim == 3 else None


def _same(stored: Any, wanted: Any, may_lack_keys: bool) -> bool:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        known = stored.keys() <= wanted.keys() if may_lack_keys else stored.keys() == wanted.keys()
        return known and all(_same(stored[key], wanted[key], may_lack_keys) for key in stored)
    if isinstance(stored, list) and isinstance(wanted, list):
        pairs = zip(stored, wanted, strict=True)
        return len(stored) == len(wanted) and all(_same(*pair, may_lack_keys) for pair in pairs)
    # Released folders describe a mixed halo with "×".
    return bool(stored == wanted) or (isinstance(stored, str) and spelled(stored) == wanted)

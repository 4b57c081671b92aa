"""A study's folder: its settings, and each finished chunk in a file of its own."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.atomic import PARTIAL_SUFFIX, write_atomically
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document, read_document, to_json

MANIFEST = "settings.json"


class Checkpoint:
    """Opens or starts the folder. One that holds anything else is refused, and left as it is.

    `chunk_size` becomes the one with which the folder was started.
    """

    def __init__(
        self, folder: str | os.PathLike[str], settings: dict[str, Any], chunk_size: int
    ) -> None:
        self.folder = Path(folder)
        self.chunk_size = chunk_size
        manifest = self.folder / MANIFEST
        if manifest.is_file():
            stored = read_document(manifest, "study folder", ("settings", "chunk_size"))
            if changed := _differences(stored["settings"], settings):
                raise InputError(
                    f"{self.folder} holds a study with different settings ({', '.join(changed)}). "
                    "Choose another folder, or restore the settings to resume."
                )
            self.chunk_size = stored["chunk_size"]
        elif self.folder.is_dir() and any(
            p.suffix != PARTIAL_SUFFIX for p in self.folder.iterdir()
        ):
            raise InputError(f"{self.folder} holds files that are no study. Choose another folder.")
        else:
            write_atomically(manifest, to_json(document(settings=settings, chunk_size=chunk_size)))

    def _path(self, mass_index: int, first: int) -> Path:
        return self.folder / "chunks" / f"mass{mass_index}-toy{first}.npy"

    def load(self, mass_index: int, first: int, shape: tuple[int, ...]) -> Floats | None:
        """A finished chunk. None if it is missing or damaged, since it can be computed again."""
        try:
            records = np.load(self._path(mass_index, first), allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        return records if records.shape == shape else None

    def save(self, mass_index: int, first: int, records: Floats) -> None:
        content = io.BytesIO()
        np.save(content, records, allow_pickle=False)
        write_atomically(self._path(mass_index, first), content.getvalue())


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    return [key for key in wanted if stored.get(key) != wanted[key]]

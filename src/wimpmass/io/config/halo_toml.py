"""A halo as a TOML file describes it."""

from __future__ import annotations

from typing import Any

from wimpmass.io.config.toml_file import FILE_KEYS, TomlFile, check_keys
from wimpmass.io.halo_files import read_halo
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.halos import Halo


def build_halo(file: TomlFile, value: Any) -> Halo:
    """The halo. Call it within `file.at` to locate the errors.

    `value` is a name, a table of `name` and parameters, a table of `file` (with the options of
    `read_halo`, and `density`), or a list of such tables, each with its `fraction`.
    """

    def with_file_read(part: Any, allowed: tuple[str, ...]) -> Any:
        if not isinstance(part, dict) or "file" not in part:
            return part
        check_keys(part, [*FILE_KEYS, *allowed])
        reading = file.read(read_halo, {key: part[key] for key in FILE_KEYS if key in part})
        return {"halo": reading.value} | {key: part[key] for key in allowed if key in part}

    if isinstance(value, list):
        return make_halo([with_file_read(part, ("density", "fraction")) for part in value])
    return make_halo(with_file_read(value, ("density",)))

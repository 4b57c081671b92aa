"""An interaction as a TOML file describes it."""

from __future__ import annotations

from typing import Any

from wimpmass.io.config.toml_file import TomlFile
from wimpmass.io.curve_files import read_structure_factor
from wimpmass.physics.interactions.descriptions import make_interaction


def with_interaction(
    file: TomlFile, section: str, table: dict[str, Any], key: str = "interaction"
) -> dict[str, Any]:
    """A section's table, with the interaction that it describes under `key` built.

    That is a name, a table of `name` and arguments, or a list of such tables, which is their sum.
    A structure factor is a list of rows, a file's name, or a table of `file` and its options.
    """
    if key not in table:
        return table
    with file.at(section, key=key):
        given = table[key]
        if isinstance(given, list):
            return table | {key: make_interaction([_files_read(file, part) for part in given])}
        return table | {key: make_interaction(_files_read(file, given))}


def _files_read(file: TomlFile, part: Any) -> Any:
    if not isinstance(part, dict) or not isinstance(factors := part.get("structure_factors"), dict):
        return part

    def read(terms: Any) -> Any:
        if not isinstance(terms, dict):
            return terms
        return {
            term: file.read(read_structure_factor, one).value
            if isinstance(one, str | dict)
            else one
            for term, one in terms.items()
        }

    return part | {"structure_factors": {name: read(terms) for name, terms in factors.items()}}

"""Study files: a hypothetical WIMP, planned detectors, and the fits to make."""

from __future__ import annotations

from typing import Any

from wimpmass._util.errors import InputError
from wimpmass.io.config.experiment_toml import build_experiments, experiment_tables
from wimpmass.io.config.interaction_toml import with_interaction
from wimpmass.io.config.toml_file import FILE_KEYS, TomlFile, check_keys, check_table
from wimpmass.io.halo_files import read_halo
from wimpmass.io.source import FilePath
from wimpmass.methods.choice import METHODS
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.halos import Halo
from wimpmass.studies.plan import ASSUMPTIONS, StudyPlan

_WIMP_KEYS = ("mass", "cross_section", *ASSUMPTIONS.values())


def load_study(path: FilePath) -> StudyPlan:
    """Read a study file, and the files that it names relative to its own folder.

    Args:
        path: a TOML file with the tables `[wimp]`, `[[experiment]]` and optionally `[study]`.

    Returns:
        A `StudyPlan`, for `study`, `forecast` or `simulate`.
    """
    file = TomlFile(path)
    with file.at():
        check_keys(file.content, ("wimp", "study", "experiment"), required=["wimp"])
    with file.at("wimp"):
        settings = dict(check_table("[wimp]", file.content["wimp"]))
        check_keys(settings, _WIMP_KEYS, required=["mass"])
    if "halo" in settings:
        with file.at("wimp", key="halo"):
            settings["halo"] = build_halo(file, settings["halo"])
    settings = with_interaction(file, "wimp", settings) | _study_table(file)
    experiments = build_experiments(file, with_events=False, extra_keys=["expected_events"])
    with file.at():
        counts = [table.get("expected_events") for table in experiment_tables(file)]
        return StudyPlan(experiments, expected_events=counts, **settings)


def _study_table(file: TomlFile) -> dict[str, Any]:
    options = {option for method in METHODS.values() for option in method.defaults}
    with file.at("study"):
        table = dict(check_table("[study]", file.content.get("study", {})))
        check_keys(
            table,
            ["toys", "seed", "methods", "keep_parameters", *sorted(options | set(ASSUMPTIONS))],
        )
    # Under [study] these name what the fits assume; the truth stands under [wimp].
    for assumed, plain in ASSUMPTIONS.items():
        if plain in table:
            with file.at("study", key=plain):
                if assumed in table:
                    raise InputError(f"{plain} and {assumed} mean the same here. Remove one.")
            table[assumed] = table.pop(plain)
    if "assumed_halo" in table:
        with file.at("study"):
            table["assumed_halo"] = build_halo(file, table["assumed_halo"])
    return with_interaction(file, "study", table, "assumed_interaction")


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

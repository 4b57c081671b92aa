"""Analysis files: the experiments to fit, and the options of the fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from wimpmass.detector.experiment import Experiment
from wimpmass.io.config.experiment_toml import build_experiments
from wimpmass.io.config.interaction_toml import with_interaction
from wimpmass.io.config.toml_file import FileUse, TomlFile, check_keys, check_table
from wimpmass.io.source import FilePath


@dataclass(frozen=True)
class Analysis:
    """What an analysis file holds.

    Attributes:
        experiments: in the file's order.
        options: the `[fit]` table, with its `interaction` built; the fit checks it.
        checksums: the SHA-256 of the analysis file and of each file that it names.
        files: how each of those was read, as `wimpmass check` shows it.
    """

    experiments: tuple[Experiment, ...]
    options: dict[str, Any]
    checksums: dict[str, str]
    files: tuple[FileUse, ...] = field(default=(), repr=False, compare=False)


def load_analysis(path: FilePath) -> Analysis:
    """Read an analysis file, and the files that it names relative to its own folder.

    Args:
        path: a TOML file with an `[[experiment]]` table for each detector.

    Returns:
        An `Analysis`, whose `experiments` are ready for `fit`.

    Example:
        >>> planned = [wm.Experiment(name, q_min=3, q_max=100) for name in ("Si", "Ge")]
        >>> path = wm.save_analysis(wm.simulate(planned, mass=50, expected_events=100), "run")
        >>> [experiment.name for experiment in wm.load_analysis(path).experiments]
        ['Si', 'Ge']
    """
    file = TomlFile(path)
    with file.at():
        check_keys(file.content, ("experiment", "fit"))
    with file.at(key="fit"):
        options = check_table("[fit]", file.content.get("fit", {}))
    options = with_interaction(file, "fit", options)
    experiments = build_experiments(file)
    return Analysis(experiments, options, file.checksums, tuple(file.uses))

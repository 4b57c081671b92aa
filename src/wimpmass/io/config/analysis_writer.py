"""Write experiments as an analysis file with its event and curve files."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from wimpmass._util.atomic import write_new_files
from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import SETTINGS, Experiment
from wimpmass.detector.resolution import ResolutionModel
from wimpmass.detector.response_matrix import ResponseMatrix
from wimpmass.io.config.background_toml import background_table
from wimpmass.io.source import FilePath
from wimpmass.physics.curves import Curve
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import make_interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION, resolve_interaction
from wimpmass.physics.nuclei import parse_target
from wimpmass.physics.quenching import Lindhard

ANALYSIS_NAME = "analysis.toml"
_VALUE_NAMES = {
    "resolution": "sigma_keV",
    "background": "rate",
    "quenching": "quenching",
    "efficiency_uncertainty": "relative_uncertainty",
}


def save_analysis(
    experiments: Iterable[Experiment],
    folder: FilePath,
    *,
    header: str = "",
    overwrite: bool = False,
    interaction: Interaction = DEFAULT_INTERACTION,
) -> Path:
    """Write files that `load_analysis` turns into the same experiments, with their data.

    Args:
        experiments: the detectors. Their curves must be tables, since no file can hold a function.
        folder: where to write; it is made if need be.
        header: a comment for the top of the analysis file.
        overwrite: whether to replace files of other content. Otherwise nothing is then written.
        interaction: the one that a fit of the file assumes. It must be built in.

    Returns:
        The path of the analysis file.
    """
    given = list(experiments) if isinstance(experiments, Iterable) else [experiments]
    if not given or not all(isinstance(experiment, Experiment) for experiment in given):
        raise InputError(f"save_analysis needs a list of Experiments, not {experiments!r:.60}.")
    files: dict[str, str] = {}
    blocks = [_experiment_block(experiment, files) for experiment in given]
    if assumed := fit_table(resolve_interaction(interaction, 1.0)):
        blocks.insert(0, assumed)
    if header:
        lines = [re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in header.splitlines()]
        blocks.insert(0, "".join(f"# {line}".rstrip() + "\n" for line in lines))
    # Written last, so that it never names a file that is not there yet.
    files[ANALYSIS_NAME] = "\n".join(blocks)

    return write_new_files(folder, files, overwrite=overwrite)[-1]


def fit_table(interaction: Interaction) -> str:
    """The `[fit]` table that assumes a built-in interaction; nothing for the default."""
    if interaction == DEFAULT_INTERACTION:
        return ""
    description = interaction.description()
    try:
        make_interaction(description)
    except InputError:
        raise InputError(
            "The interaction has code of your own, which no file can hold. Give structure factors "
            "as tables, or leave the interaction out here and give it to the fit."
        ) from None
    return f"[fit]\ninteraction = {_ValueWriter('', {}).format(description, 'interaction')}\n"


def _experiment_block(experiment: Experiment, files: dict[str, str]) -> str:
    """The experiment's TOML. The files that it names are added to `files`."""
    if parse_target(experiment.target.name) != experiment.target:
        raise InputError(f"{experiment.name}: a target with its own isotopes cannot be saved.")
    writer = _ValueWriter(experiment.name, files)
    lines = ["[[experiment]]", f"target = {_quote(experiment.target.name)}"]
    lines.append(writer.format_data(experiment))
    for key in SETTINGS:
        value = getattr(experiment, key)
        is_default = (
            value in (None, ())
            or (key.endswith("_uncertainty") and value == 0)
            or (key == "name" and value == experiment.target.name)
        )
        if not is_default:
            lines.append(f"{key} = {writer.format(value, key)}")
    return "\n".join(lines) + "\n"


class _ValueWriter:
    """Turns one experiment's settings into TOML values, with a file for each table."""

    def __init__(self, name: str, files: dict[str, str]) -> None:
        self._name = name
        self._files = files

    def format_data(self, experiment: Experiment) -> str:
        """The line that names the file of the events or of the bins."""
        given = experiment.observed
        if isinstance(given, Bins):
            edges, counts = given.edges.tolist(), given.counts.tolist()
            rows = (f"{a!r},{b!r},{n!r}" for a, b, n in zip(edges, edges[1:], counts, strict=False))
            name = "expected counts" if (given.counts % 1).any() else "counts"
            return f"bins = {self.add_file('bins', f'low [keV],high [keV],{name}', rows)}"
        if not len(experiment.energies):
            return "events = []"
        energies = map(repr, experiment.energies.tolist())
        heading = "# measured energy" if experiment.energy_maps else "# recoil energy [keV]"
        return f"events = {self.add_file('events', heading, energies)}"

    def format(self, value: Any, key: str) -> str:
        match value:
            case str():
                return _quote(value)
            case bool():
                return str(value).lower()
            case int() | float():
                return repr(value)
            case list():
                return "[" + ", ".join(self.format(one, key) for one in value) + "]"
            case tuple():
                return "[\n" + "".join(f"  {self.format(one, key)},\n" for one in value) + "]"
            case dict():
                pairs = (
                    f"{_key(k)} = {self.format(v, key)}" for k, v in value.items() if v is not None
                )
                return "{ " + ", ".join(pairs) + " }"
            case Background():
                return self.format(background_table(value), key)
            case Lindhard():
                return self.format("lindhard" if value.k is None else {"lindhard": value.k}, key)
            case ResponseMatrix():
                rows = (" ".join(map(repr, row)) for row in value.probabilities.tolist())
                name = self.add_file(key, "# a row for each true bin", rows)
                true, measured = value.true_edges.tolist(), value.measured_edges.tolist()
                edges = f"true_edges = {true}, measured_edges = {measured}"
                return f"{{ probabilities = {name}, unit = {_quote(value.unit)}, {edges} }}"
            case ResolutionModel():
                fields = dataclasses.fields(value)
                return self.format(
                    {field.name: getattr(value, field.name) for field in fields}, key
                )
            case Curve() if key != "form_factor":
                points = zip(value.x.tolist(), value.y.tolist(), strict=True)
                heading = f"# energy_keV {_VALUE_NAMES.get(key, 'efficiency')}"
                return self.add_file(key, heading, (f"{x!r} {y!r}" for x, y in points))
        remedy = (
            "Use a named model."
            if key == "form_factor"
            else "Give it as a table of energies and values instead."
        )
        raise InputError(f"{self._name}: its {key} is a function, which no file can hold. {remedy}")

    def add_file(self, kind: str, heading: str, rows: Iterable[str]) -> str:
        """Add a file under a new name that every file system takes, and return the name quoted."""
        stem = "-".join(
            [*re.findall(r"[a-z0-9]+", self._name.lower()[:40]), kind.replace("_", "-")]
        )
        name, number = f"{stem}.txt", 1
        while name in self._files:
            number += 1
            name = f"{stem}-{number}.txt"
        self._files[name] = "\n".join([heading, *rows, ""])
        return _quote(name)


def _quote(text: str) -> str:
    # JSON's escapes are TOML's, except that TOML also forbids a bare DEL.
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quote(name)

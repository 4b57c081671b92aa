"""The `[[experiment]]` tables of analysis files and study files."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

from wimpmass._util.arguments import check_array
from wimpmass._util.errors import InputError
from wimpmass._util.numerals import is_ambiguous, is_number, parse_number
from wimpmass._util.quantities import parse_exposure
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import SETTINGS, Experiment
from wimpmass.detector.labels import NEEDS_QUENCHING, answered_notes, is_nuclear_recoil, to_kev
from wimpmass.detector.resolution import ResolutionModel
from wimpmass.inference.checks import short_efficiency_warnings
from wimpmass.io.bin_files import read_bins
from wimpmass.io.config.background_toml import build_background, is_measured_background
from wimpmass.io.config.response_toml import build_response
from wimpmass.io.config.toml_file import FILE_KEYS, FileUse, TomlFile, check_keys, check_table
from wimpmass.io.curve_files import (
    read_efficiency,
    read_efficiency_uncertainty,
    read_quenching,
    read_resolution,
)
from wimpmass.io.events import read_events_or_bins
from wimpmass.io.file_table import Column
from wimpmass.io.source import Reading
from wimpmass.io.units import check_energy_unit, is_energy, parse_energy, stated_scale
from wimpmass.physics.quenching import Lindhard

_DATA_OPTIONS = ("column", "unit", "sheet")
_RESOLUTION_TERMS = [field.name for field in dataclasses.fields(ResolutionModel)]


def experiment_tables(file: TomlFile) -> list[dict[str, Any]]:
    tables = file.content.get("experiment")
    with file.at(key="experiment"):
        if not tables or not isinstance(tables, list):
            raise InputError("Start each experiment with [[experiment]], in double brackets.")
        return [check_table("An experiment", table) for table in tables]


def build_experiments(
    file: TomlFile, *, with_events: bool = True, extra_keys: Collection[str] = ()
) -> tuple[Experiment, ...]:
    """All of them. The first also carries the notes on the files read so far, such as a halo's."""
    notes = [note for use in file.uses for note in _notes_in_true_energy(use)]
    first, *others = (
        build_experiment(file, index, with_events=with_events, extra_keys=extra_keys)
        for index in range(len(experiment_tables(file)))
    )
    return (first.replace(notes=[*first.notes, *notes]) if notes else first, *others)


def build_experiment(
    file: TomlFile, index: int, *, with_events: bool = True, extra_keys: Collection[str] = ()
) -> Experiment:
    """The file's experiment number `index`, counting from 0.

    Without events it is a planned detector. `extra_keys` are allowed and left to the caller.
    """
    table = experiment_tables(file)[index]
    with file.at("experiment", index):
        data_keys = ("events", "bins", *_DATA_OPTIONS) if with_events else ()
        check_keys(table, ["target", *data_keys, *SETTINGS, *extra_keys], required=["target"])
        if with_events and "events" not in table and "bins" not in table:
            raise InputError("Add the missing key 'events', or 'bins' for a binned spectrum.")
    parser = _SettingsParser(file, table)
    if file.is_legacy_encoded and not repr(table).isascii():
        parser.notes.append(
            f"{file.path} is not UTF-8, so its text was read as Windows-1252. "
            "If a name looks wrong, save the file as UTF-8."
        )
    arguments = {}
    for key in filter(table.__contains__, SETTINGS):
        with file.at("experiment", index, key):
            arguments[key] = parser.parse(key, table[key])
    with file.at("experiment", index, "bins" if "bins" in table else "events"):
        energies: Any = parser.data(table) if with_events else ()
    with file.at("experiment", index):
        if isinstance(energies, Bins):
            arguments = {"q_min": energies.edges[0], "q_max": energies.edges[-1]} | arguments
        check_keys(arguments, SETTINGS, required=["q_min", "q_max"])
        arguments["notes"] = [*arguments.get("notes", ()), *parser.notes]
        # The settings are checked, and the tables' ranges known, before the events are sorted.
        planned = Experiment(table["target"], **arguments)
        return planned.replace(
            energies=energies, notes=[*planned.notes, *short_efficiency_warnings(planned)]
        )


class _SettingsParser:
    """Turns TOML values into `Experiment`'s arguments, and gathers the notes on the files read."""

    def __init__(self, file: TomlFile, table: dict[str, Any]) -> None:
        self._file = file
        self._answered = answered_notes(
            has_quenching="quenching" in table, has_response="response" in table
        )
        self.notes: list[str] = []

    def parse(self, key: str, value: Any) -> Any:
        match key, value:
            case "q_min" | "q_max", str():
                return self._energy(key, value)
            case "exposure", str():
                return parse_exposure(value)  # here, so that an error names its line
            case "efficiency" | "measured_efficiency", _:
                curve = functools.partial(self._curve, is_measured=key == "measured_efficiency")
                return _by_element(lambda one: curve(read_efficiency, one), value)
            case "quenching", _:
                return _by_element(self._quenching, value)
            case "response", _:
                return _by_element(lambda one: build_response(one, self._read), value)
            case "efficiency_uncertainty", dict() if "file" not in value:
                return {
                    name: self._curve(read_efficiency_uncertainty, one)
                    for name, one in value.items()
                }
            case "efficiency_uncertainty", _:
                return self._curve(read_efficiency_uncertainty, value)
            case "resolution", _:
                return self._resolution(value)
            case "background", _:
                return [self._background(one) for one in _as_list(value)]
            case "notes", _:
                if not all(isinstance(note, str) for note in _as_list(value)):
                    raise InputError(f"notes must be text or a list of texts, not {value!r:.60}.")
                return _as_list(value)
        return value

    def data(self, table: dict[str, Any]) -> Column | Bins:
        """The experiment's events or bins, from a file or from the table itself."""
        if "events" in table and "bins" in table:
            raise InputError("An experiment has either events or bins. Remove one of the two.")
        key = "bins" if "bins" in table else "events"
        value = table[key]
        options: dict[str, Any] = {key: table[key] for key in _DATA_OPTIONS if key in table}
        if isinstance(value, dict):
            if twice := [option for option in options if option in value]:
                raise InputError(f"{twice[0]} is given both within {key} and beside it. Keep one.")
            options |= value
        if isinstance(value, str) or "file" in options:
            reader = read_bins if key == "bins" else read_events_or_bins
            return self._read(reader, {"file": value, **options}, is_measured=True)
        for option in options.keys() & {"column", "sheet"}:
            raise InputError(f"{option} applies to a file, but these {key} are a list. Remove it.")
        unit = check_energy_unit(options.get("unit", "keV"))
        self._check_scale(key, options.get("unit"))
        if key == "events" and isinstance(value, list):
            return to_kev(_numbers("events", value), unit)
        if key == "events" or not isinstance(value, dict):
            inline = "list energies" if key == "events" else "be { edges = [...], counts = [...] }"
            raise InputError(f"{key} must name a file or {inline}, not be {value!r:.60}.")
        check_keys(options, ("edges", "counts", "unit", "file"), required=("edges", "counts"))
        edges, counts = (_numbers(part, _as_list(value[part])) for part in ("edges", "counts"))
        return Bins(to_kev(edges, unit), counts)

    def _read(
        self, reader: Callable[..., Reading[Any]], value: object, *, is_measured: bool = False
    ) -> Any:
        reading = self._file.read(reader, value, is_measured=is_measured)
        use = self._file.uses[-1]
        if not is_measured:
            self.notes += _notes_in_true_energy(use)
            return reading.value
        self.notes += [note for note in reading.notes if not note.endswith(self._answered)]
        if self._answered and any(map(is_nuclear_recoil, reading.summary.columns[:1])):
            self._note_recoil_scale(f"The header of {use.name}", use.key)
        return reading.value

    def _check_scale(self, key: str, text: object, *, is_measured: bool = True) -> None:
        """Note a unit in the TOML file itself, keVee or keVnr, that is not on the key's scale."""
        scale, is_quenched = stated_scale(str(text)), is_measured and self._answered
        if scale == "keVnr" and is_quenched:
            self._note_recoil_scale(repr(text), key)
        elif scale == "keVee" and not is_quenched:
            self.notes.append(
                f"{text!r} is electron-equivalent, but {key} was taken in recoil energy. "
                + (NEEDS_QUENCHING if is_measured else "Convert it, or the mass will be wrong.")
            )

    def _note_recoil_scale(self, subject: str, key: str) -> None:
        self.notes.append(
            f"{subject} speaks of recoil energies, but with a quenching or a response, {key} "
            "must be on the measured scale. Check that it is."
        )

    def _energy(self, key: str, text: str) -> float:
        self._check_scale(key, text)
        return parse_energy(text)

    def _curve(
        self, reader: Callable[..., Reading[Any]], value: object, *, is_measured: bool = False
    ) -> Any:
        if isinstance(value, str) and is_number(value) and not is_ambiguous(value):
            return parse_number(value, ".")
        if isinstance(value, str | dict):
            return self._read(reader, value, is_measured=is_measured)
        return _numbers("The table", value) if isinstance(value, list) else value

    def _background(self, value: object) -> Any:
        if value == "unknown":
            value = {"expected": value}
        table = check_table("A background, such as {expected = 5},", value)
        is_measured = is_measured_background(table)
        rate_unit = table.get("rate_unit", table.get("rate"))
        self._check_scale("the background", rate_unit, is_measured=is_measured)
        curve = functools.partial(self._curve, is_measured=is_measured)
        return build_background(self._file, table, curve)

    def _quenching(self, value: object) -> Any:
        if isinstance(value, dict) and "file" not in value:
            check_keys(value, ["lindhard", "file"], required=["lindhard"])
            return Lindhard(value["lindhard"])
        if isinstance(value, str) and value.isalpha() and not self._file.resolve(value).is_file():
            return value
        return self._curve(read_quenching, value)

    def _resolution(self, value: object) -> Any:
        if isinstance(value, str) and is_energy(value):
            return self._energy("resolution", value)
        if isinstance(value, str) and value.endswith("%"):
            raise InputError(
                f"resolution is σ in keV, not {value!r}. For a σ of 5% of the energy, write "
                "{ linear = 0.05 }."
            )
        if isinstance(value, dict) and value and "file" not in value:
            check_keys(value, [*_RESOLUTION_TERMS, "file"])
            return ResolutionModel(**value)
        return self._curve(read_resolution, value, is_measured=True)


def _notes_in_true_energy(use: FileUse) -> list[str]:
    """The notes on a file that the detector's quenching does not apply to."""
    remedy = f"Give this {use.key} against the true energy, or the mass will be wrong."
    return [note.replace(NEEDS_QUENCHING, remedy) for note in use.reading.notes]


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _by_element(parse: Callable[[object], Any], value: object) -> Any:
    if isinstance(value, dict) and value and all(map(_could_be_element, value)):
        return {element: parse(one) for element, one in value.items()}
    return parse(value)


def _could_be_element(key: str) -> bool:
    return key.lower() not in FILE_KEYS and (len(key) <= 2 or key[0].isupper())


def _numbers(what: str, values: list[Any]) -> Column:
    # NumPy would take true for 1.
    for cell in (cell for row in values for cell in _as_list(row)):
        if isinstance(cell, bool) or not isinstance(cell, int | float):
            raise InputError(f"{what} must hold numbers only, not {cell!r:.60}.")
    return check_array(what, values)

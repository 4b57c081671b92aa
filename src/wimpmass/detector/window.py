"""A detector's data as the user gives them, and their part within its window."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import MAX_EVENTS, Bins, Events, as_bins


class _NoWindow(InputError, TypeError):
    """Missing arguments are a TypeError in Python, and bad input here."""


def check_data(given: Any, q_min: Any, q_max: Any) -> tuple[Any, Events | Bins, float, float]:
    """The data as given, their part within the window, and the window."""
    if (bins := as_bins(given)) is not None:
        low, high = _check_window(
            bins.edges[0] if q_min is None else q_min, bins.edges[-1] if q_max is None else q_max
        )
        return bins, bins.between(low, high), low, high
    low, high = _check_window(q_min, q_max)
    if isinstance(given, Events):
        return given, given, low, high
    energies = _check_energies(given)
    return energies, Events(_within(energies, low, high)), low, high


def _check_window(q_min: object, q_max: object) -> tuple[float, float]:
    if q_min is None or q_max is None:
        raise _NoWindow(
            "Give q_min and q_max, the window in keV. A wrong guess would give a wrong mass."
        )
    low = check_number("q_min", q_min, at_least=0, unit="keV")
    high = check_number("q_max", q_max, infinite=True, unit="keV")
    if low >= high:
        raise InputError(f"q_min ({low:g} keV) must lie below q_max ({high:g} keV).")
    return low, high


def _check_energies(energies: Any) -> Floats:
    if isinstance(energies, str | bytes) or hasattr(energies, "__fspath__"):
        raise InputError(f"The energies must be numbers. Load {energies!r:.60} with read_events.")
    if isinstance(energies, Iterable) and not hasattr(energies, "__len__"):
        energies = list(energies)
    if isinstance(energies, Sequence | np.ndarray) and getattr(energies, "ndim", None) != 0:
        _check_count(len(energies))
    recoils = check_array("The energies", energies, unit="keV")
    if sum(length > 1 for length in recoils.shape) > 1:
        raise InputError(f"The energies must be one column, not of shape {recoils.shape}.")
    recoils = recoils.reshape(-1)
    _check_count(len(recoils))
    if len(recoils) and recoils.min() < 0:
        index = int(np.argmax(recoils < 0))
        raise InputError(
            f"The energy at index {index} is negative ({recoils[index]:g} keV). "
            "Remove or correct it."
        )
    recoils.flags.writeable = False
    return recoils


def _check_count(count: int) -> None:
    if count > MAX_EVENTS:
        raise InputError(f"{count:,} events exceed the limit of {MAX_EVENTS:,} a detector.")


def _within(energies: Floats, low: float, high: float) -> Floats:
    ordered = np.sort(energies)
    events = ordered[np.searchsorted(ordered, low) : np.searchsorted(ordered, high, side="right")]
    events.flags.writeable = False
    return events

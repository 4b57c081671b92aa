"""What a detector saw, or expects to see: events at their energies, or counts in bins."""

from __future__ import annotations

import hashlib
import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector import labels

MAX_EVENTS = 100_000_000
MAX_BINS = 100_000
WEIGHTED = "is weighted or scaled, so its contents are no Poisson counts. Fill it without weights,"


class Events:
    """Increasing measured energies in keV, each of which stands for `weights` events.

    Observed events have the weight 1. Other weights, one for all or one each, are expected data.
    """

    def __init__(self, energies: Floats, weights: Any = 1.0) -> None:
        self.energies, self.weights = energies, weights

    @property
    def counts(self) -> Floats:
        return np.full(len(self.energies), self.weights)

    @property
    def total(self) -> float:
        return float(
            np.sum(self.weights) if np.ndim(self.weights) else self.weights * len(self.energies)
        )

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.energies.data).hexdigest()

    def counts_in(self, edges: Floats) -> Floats:
        """The events in each bin. The outer bins take all that lie beyond them."""
        places = np.concatenate(
            [[0], np.searchsorted(self.energies, edges[1:-1]), [len(self.energies)]]
        )
        if np.ndim(self.weights):
            return np.diff(np.append(0.0, np.cumsum(self.weights))[places])
        return np.asarray(np.diff(places) * float(self.weights))


class Bins:
    """Counts in adjacent bins of measured energy.

    Args:
        edges: in keV, increasing; one more than there are counts.
        counts: the events in each bin. Fractions stand for expected counts.

    Example:
        >>> wm.Bins([3, 10, 30, 100], [41, 17, 2])
        <Bins: 60 events in 3 bins, 3-100 keV>
    """

    notes: tuple[str, ...] = ()
    """Doubts about the histogram that these bins were made from."""

    def __init__(self, edges: ArrayLike, counts: ArrayLike) -> None:
        self.edges = check_array("The bins' edges", edges, unit="keV")
        self.counts = check_array("The bins' counts", counts)
        if self.counts.ndim != 1 or self.edges.shape != (len(self.counts) + 1,):
            raise InputError(
                f"Bins need one more edge than counts, not the shapes {self.edges.shape} and "
                f"{self.counts.shape}. Give the edges first."
            )
        if len(self.counts) > MAX_BINS:
            raise InputError(
                f"{len(self.counts):,} bins exceed the limit of {MAX_BINS:,}. Join some."
            )
        if not len(self.counts) or self.edges[0] < 0 or (np.diff(self.edges) <= 0).any():
            raise InputError(
                f"The bins' edges must increase from 0 keV or more, not run {self.edges!r:.60}."
            )
        if self.counts.min() < 0:
            raise InputError(
                f"A bin holds {self.counts.min():g} events. Give the counts as they were observed, "
                "and declare any background instead of subtracting it."
            )
        self.edges.flags.writeable = self.counts.flags.writeable = False

    @property
    def energies(self) -> Floats:
        """The bins' middles."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def total(self) -> float:
        """The events in all bins."""
        return float(self.counts.sum())

    def counts_in(self, edges: Floats) -> Floats:
        """The counts in wider bins, whose edges must be among these bins' own."""
        return Events(self.energies, self.counts).counts_in(edges)

    @property
    def digest(self) -> str:
        """The SHA-256 of the edges and the counts."""
        return hashlib.sha256(self.edges.tobytes() + self.counts.tobytes()).hexdigest()

    def between(self, low: float, high: float) -> Bins:
        """The bins of a window, whose ends must be edges."""
        ends = [np.abs(self.edges - end).argmin() for end in (low, min(high, 1e300))]
        for name, end, edge in zip(("q_min", "q_max"), (low, high), self.edges[ends], strict=True):
            if not math.isclose(end, edge, rel_tol=1e-6, abs_tol=1e-12):
                raise InputError(
                    f"{name} = {end:g} keV is no edge of the bins, and a bin cannot be split. "
                    f"The nearest edge is {edge:g} keV. Leave {name} out to use all bins."
                )
        return Bins([low, *self.edges[ends[0] + 1 : ends[1]], high], self.counts[slice(*ends)])

    def __repr__(self) -> str:
        span = f"{self.edges[0]:g}-{self.edges[-1]:g} keV"
        return f"<Bins: {self.total:g} events in {len(self.counts)} bins, {span}>"


def as_bins(given: Any) -> Bins | None:
    """Bins from Bins, NumPy's (counts, edges) or a Scikit-HEP histogram, and else None."""
    if isinstance(given, Bins):
        return given
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(np.ndim, given)):
        counts, edges = given
        if len(edges) == len(counts) + 1:
            bins = Bins(edges, counts)
            return _with_notes(bins, [note_on_counts(bins.counts)])
        if len(counts) == len(edges) + 1:
            raise InputError("A histogram is (counts, edges), as NumPy gives it. Swap the two.")
    if hasattr(given, "axes") and callable(getattr(given, "values", None)):
        return _from_histogram(given)
    return None


def as_template(given: Any) -> Bins | None:
    """The same for the shape of a spectrum, which may be weighted or scaled."""
    if hasattr(given, "axes") and callable(getattr(given, "values", None)):
        _check_template(given.values())
        return _from_histogram(given, may_be_weighted=True)
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(np.ndim, given)):
        if len(given[1]) != len(given[0]) + 1:
            return None  # a table of energies and values
        _check_template(given[0])
    return as_bins(given)


def _check_template(contents: ArrayLike) -> None:
    if (least := check_array("The template", contents).min(initial=0)) < 0:
        raise InputError(
            f"A bin of the template holds {least:g}, and no spectrum can be negative. Join it "
            "with its neighbours, or set it to zero."
        )


def _from_histogram(histogram: Any, *, may_be_weighted: bool = False) -> Bins:
    if len(histogram.axes) != 1:
        raise InputError(
            f"The histogram has {len(histogram.axes)} axes. Project it onto the energy's."
        )
    axis, counts, variances = histogram.axes[0], histogram.values(), histogram.variances()
    if axis.traits.discrete:
        raise InputError("The histogram's axis is discrete. It must be one of energies in keV.")
    if may_be_weighted and histogram.kind != "COUNT":
        raise InputError("The histogram holds means. A template needs sums of weights.")
    if not may_be_weighted and (
        histogram.kind != "COUNT" or variances is None or is_weighted(counts, variances)
    ):
        raise InputError(
            f"The histogram {WEIGHTED} or give expected counts as Bins(edges, counts)."
        )
    title = _title(axis)
    units = labels.stated_units(title) or {"keV"}
    if labels.is_rescaled(title) or len(units) > 1:
        raise InputError(
            f"The histogram's axis, {title!r}, is a logarithm or has no plain unit. "
            "Give Bins(edges, counts), with the edges in keV."
        )
    edges = np.array([*(axis[i][0] for i in range(len(axis))), axis[len(axis) - 1][1]], float)
    bins = Bins(labels.to_kev(edges, units.pop()), counts)
    notes = [labels.note_on_scale(title), note_on_counts(bins.counts)]
    if "flow" in inspect.signature(histogram.values).parameters:
        with_flow = histogram.values(flow=True)
        # ROOT's axes have both flow bins, and no traits that say so.
        if getattr(axis.traits, "underflow", True) and with_flow[0]:
            notes.append(note_on_open_bin(-math.inf, bins.edges[0], with_flow[0]))
        if getattr(axis.traits, "overflow", True) and with_flow[-1]:
            notes.append(note_on_open_bin(bins.edges[-1], math.inf, with_flow[-1]))
    return _with_notes(bins, notes)


def _title(axis: Any) -> str:
    if hasattr(axis, "member"):
        return str(axis.member("fTitle"))
    metadata = {key: getattr(axis, key, None) for key in ("label", "name", "unit", "metadata")}
    inner = metadata["metadata"]
    return labels.axis_title(metadata | inner if isinstance(inner, dict) else metadata)


def _with_notes(bins: Bins, notes: list[str]) -> Bins:
    bins.notes = tuple(f"The histogram: {note}" for note in notes if note)
    return bins


def notes_on_data(data: object, quenching: object, response: object) -> list[str]:
    """The doubts about a histogram that its detector's quenching or response does not answer."""
    answered = labels.answered_notes(
        has_quenching=quenching is not None, has_response=response is not None
    )
    notes = data.notes if isinstance(data, Bins) else ()
    return [note for note in notes if not note.endswith(answered)]


def is_weighted(counts: ArrayLike, variances: ArrayLike) -> bool:
    return not np.allclose(variances, counts)


def note_on_counts(counts: Floats) -> str:
    """What to say if the counts themselves look weighted or scaled; else ""."""
    doubt = "If they are rates or weighted events, the intervals will be wrong."
    if (counts % 1).any():
        return f"the counts have fractions, and were taken as expected counts. {doubt}"
    distinct = np.unique(counts[(counts > 0) & (counts < 2**53)]).astype(np.int64)
    factor = int(np.gcd.reduce(distinct))
    # Each count is a multiple of the factor by chance once in that many times.
    if len(distinct) > 3 and len(distinct) * math.log10(factor) >= 4:
        return f"every count is a multiple of {factor}. {doubt}"
    return ""


def note_on_open_bin(low: float, high: float, count: float) -> str:
    side = f"underflow bin below {high:g}" if math.isinf(low) else f"overflow bin above {low:g}"
    return f"the {side}, which holds {count:g}, was left out."

"""A user's own response: the chance that a recoil in one bin is measured in another."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.nuclei import Target, check_by_element
from wimpmass.physics.quenching import EnergyMap

MAX_MATRIX_BINS = 2000  # on each axis
_ROUNDING = 0.01  # of a row's sum, in a table printed to few digits
_MISSED = 0.02  # of the best bin's chance, at an end of the matrix
_QUANTILES = np.linspace(0.1, 0.9, 17)
_FAR = np.array([1e-6, 1e6])  # keV


class ResponseMatrix:
    """From the true recoil energy to any measured quantity, such as photoelectrons.

    It stands for the quenching, the resolution, and any efficiency that it includes. A recoil
    outside `true_edges` is never measured. Within a measured bin, events are spread evenly.

    Args:
        true_edges: of the bins in recoil energy, in keV.
        measured_edges: of the bins in the measured quantity.
        probabilities: a row for each true bin and a column for each measured one, as from
            `np.histogram2d(true, measured)`. A row adds up to the chance that such a recoil is
            measured at all, so to at most 1.
        unit: of the measured quantity, for labels.

    Example:
        >>> matrix = wm.ResponseMatrix([2, 6, 10], [0, 20, 40], [[0.6, 0.1], [0.2, 0.7]], unit="PE")
        >>> wm.Experiment("Xe", q_min=0, q_max=40, response=matrix).energy_unit
        'PE'
    """

    def __init__(
        self,
        true_edges: ArrayLike,
        measured_edges: ArrayLike,
        probabilities: ArrayLike,
        *,
        unit: str = "keV",
    ) -> None:
        self.true_edges = _check_edges("true_edges", true_edges)
        self.measured_edges = _check_edges("measured_edges", measured_edges)
        self.probabilities = check_array("The response's probabilities", probabilities)
        self.probabilities.flags.writeable = False
        if not (isinstance(unit, str) and unit.strip()):
            raise InputError(f"The response's unit must be text, not {unit!r}.")
        self.unit = unit
        self._check_probabilities()

    def _check_probabilities(self) -> None:
        chances = self.probabilities
        shape = (len(self.true_edges) - 1, len(self.measured_edges) - 1)
        if chances.shape != shape:
            raise InputError(
                f"The response needs a row for each of {shape[0]} true bins and a column for each "
                f"of {shape[1]} measured ones, not the shape {chances.shape}."
                + " Transpose it."
                * (chances.shape == shape[::-1])
            )
        if chances.min() < 0 or chances.max() == 0:
            raise InputError("The response's probabilities must be 0 or more, and not all 0.")
        if (sums := chances.sum(axis=1)).max() > 1 + _ROUNDING:
            remedy = (
                "Its columns do not, so transpose it: a row is one true bin."
                if chances.sum(axis=0).max() <= 1 + _ROUNDING
                else "Divide each row by the number of recoils that were simulated in that bin."
            )
            raise InputError(
                f"The response's row for recoils from {self.true_edges[sums.argmax()]:g} keV adds "
                f"up to {sums.max():.4g}, more than a probability can. {remedy}"
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResponseMatrix) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        # The digest lets a saved result or a checkpoint tell one matrix from another.
        arrays = (self.true_edges, self.measured_edges, self.probabilities)
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:12]
        rows, columns = self.probabilities.shape
        return f"ResponseMatrix({rows} by {columns} bins in {self.unit}, sha256 {digest})"


Responses = ResponseMatrix | dict[str, ResponseMatrix] | None


def _check_edges(name: str, given: ArrayLike) -> Floats:
    edges = check_array(f"The response's {name}", given, unit="keV")
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError(f"The response's {name} must increase from 0 or more, not {edges!r:.60}.")
    if len(edges) - 1 > MAX_MATRIX_BINS:
        raise InputError(
            f"The response's {name} give {len(edges) - 1:,} bins, above the limit of "
            f"{MAX_MATRIX_BINS:,}. Join some."
        )
    edges.flags.writeable = False
    return edges


def check_response(value: Any, target: Target) -> Responses:
    """The response in its stored form."""
    if value is None or isinstance(value, ResponseMatrix):
        return value
    if isinstance(value, Mapping) and all(isinstance(m, ResponseMatrix) for m in value.values()):
        by_element = check_by_element(value, target, "The response")
        if len(units := {matrix.unit for matrix in by_element.values()}) > 1:
            raise InputError(f"The elements' responses need one unit, not {sorted(units)}.")
        return by_element
    raise InputError(
        f"response must be a ResponseMatrix, or a dict of them by element, not {value!r:.60}."
    )


class MatrixSmearing:
    """Each element's matrix, in the form of a quenching followed by a resolution.

    The visible energy is a power law of the recoil energy along the matrix's ridge. Called with
    visible energies, this gives the rms distance of the measured ones, as a resolution gives its σ.

    Attributes:
        maps: each element's power law.
        true_edges: each element's, on the visible scale.
    """

    def __init__(
        self, response: ResponseMatrix | dict[str, ResponseMatrix], target: Target
    ) -> None:
        self.matrices = {
            e: response[e] if isinstance(response, dict) else response for e in target.elements
        }
        self.maps = {e: _guide(matrix) for e, matrix in self.matrices.items()}
        self.true_edges = {e: self.maps[e].visible(m.true_edges) for e, m in self.matrices.items()}
        self.measured_edges = np.unique(
            np.concatenate([matrix.measured_edges for matrix in self.matrices.values()])
        )

    @functools.cached_property
    def _spreads(self) -> list[tuple[Floats, Floats]]:
        found = []
        for element, matrix in self.matrices.items():
            sums, true = matrix.probabilities.sum(axis=1), _middles(self.true_edges[element])
            squares = (_middles(matrix.measured_edges) - true[:, None]) ** 2
            squares += np.diff(matrix.measured_edges) ** 2 / 12
            variances = (matrix.probabilities * squares).sum(axis=1)[sums > 0] / sums[sums > 0]
            found.append((true[sums > 0], np.sqrt(variances)))
        return found

    def __call__(self, visible: Floats) -> Floats:
        return np.asarray(np.max([np.interp(visible, *table) for table in self._spreads], axis=0))

    def visible_recoils(self, low: float, high: float) -> tuple[float, float]:
        """The visible energies beyond which nothing is measured between `low` and `high`."""
        ends = []
        for element, matrix in self.matrices.items():
            edges = matrix.measured_edges
            reached = matrix.probabilities[:, (edges[1:] > low) & (edges[:-1] < high)].any(axis=1)
            ends += [
                *self.true_edges[element][:-1][reached],
                *self.true_edges[element][1:][reached],
            ]
        return (float(min(ends)), float(max(ends))) if ends else (low, high)

    def highest_measured(self, hardest: float) -> float:
        """The measured value that no recoil up to this visible energy exceeds."""
        return max(
            float(m.measured_edges[1:][reached].max(initial=0.0))
            for e, m in self.matrices.items()
            for reached in [m.probabilities[self.true_edges[e][:-1] < hardest].any(axis=0)]
        )

    def warnings(self, low: float, high: float) -> Iterator[str]:
        """Where the matrices fall short of the window from `low` to `high`."""
        for matrix in dict.fromkeys(self.matrices.values()):
            true, edges = matrix.true_edges, matrix.measured_edges
            if low < edges[0] * (1 - 1e-6) or high > edges[-1] * (1 + 1e-6):
                yield (
                    f"The response matrix covers only {edges[0]:g}–{edges[-1]:g} {matrix.unit}, so "
                    "no signal is expected in the rest of the window."
                )
            seen = matrix.probabilities @ (np.diff(np.clip(edges, low, high)) / np.diff(edges))
            for end, side in ((0, "below"), (-1, "above")):
                if true[end] > 0 and seen[end] > _MISSED * seen.max():
                    yield (
                        f"The response matrix ends at a recoil energy of {true[end]:g} keV, of "
                        f"which {seen[end]:.0%} are still seen in the window. Recoils {side} that "
                        "count as never seen: extend the matrix, or narrow the window."
                    )

    def densities(self, element: str, measured: Floats, visible: Floats) -> Floats:
        """The probability per unit of each measured value (row), for each recoil (column)."""
        matrix = self.matrices[element]
        per_unit = np.pad(matrix.probabilities / np.diff(matrix.measured_edges), 1)
        edges = matrix.measured_edges
        columns = np.searchsorted(edges, measured, "right") - (measured == edges[-1])
        return per_unit[np.searchsorted(self.true_edges[element], visible)].T[columns]


def _guide(matrix: ResponseMatrix) -> EnergyMap:
    """A power law along the matrix's ridge. It places grids, and enters no rate."""
    true, measured = matrix.true_edges, matrix.measured_edges
    weighted = matrix.probabilities * (np.diff(true) / (true[1:] + true[:-1]))[:, None]
    recoils, seen = (
        np.log(np.interp(_QUANTILES * shares.sum(), np.append(0, np.cumsum(shares)), edges))
        for shares, edges in ((weighted.sum(axis=1), true), (weighted.sum(axis=0), measured))
    )
    power = np.clip(np.polyfit(recoils, seen, 1)[0], 0.5, 2.0)
    scale = np.exp(np.mean(seen - power * recoils))
    return EnergyMap(_FAR, scale * _FAR ** (power - 1))


def _middles(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2

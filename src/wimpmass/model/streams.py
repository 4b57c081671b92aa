"""Cold streams as a basis for the halo: every halo is a sum of them.

A stream of speed v has η = 1/v up to v, and 0 beyond. Its *strength* is the product of the cross
section, the density and `rate_scale`, and its counts are in proportion to that.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, load, multiply_add, store
from wimpmass._jit.linear import dot, search_sorted
from wimpmass._jit.matrices import add_multiple, multiply_strip, sum_of
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats
from wimpmass.model.binned import BinnedModel
from wimpmass.model.effects import ParameterEffects, fill_weights, shifted_counts
from wimpmass.model.goodness import poisson_deviance
from wimpmass.model.linear_fit import INVISIBLE, PoissonFit
from wimpmass.model.mixture import FLOOR
from wimpmass.model.sample import BINS, Sample, widening_edges
from wimpmass.physics.constants import SPEED_OF_LIGHT

# Streams at a detector's onset, as multiples of the least speed that it can see: they pass its
# isotopes' thresholds one by one.
_ONSET = np.array([1.0, 1.004, 1.015])
# And at the recoil energies where the chance of being counted first reaches these shares of its
# peak, since a large exposure sees far into the tail of a resolution.
_TAIL = np.array([1e-6, 1e-4, 2e-3, 0.02, 0.12])
IN_USE = 1e-3  # events, from which a fitted stream counts as used
_FEWEST_MARKS, _MOST_EM_STEPS = 16, 150
_BEYOND = np.array([1.0, 2.0, 30.0])  # times the greatest speed that any recoil needs


class StreamBasis:
    """The streams that a sample's bins can tell apart, at any mass.

    There is one for each bin's edge in each element, and more at each detector's onset. Between
    those the counts change smoothly, so that any other stream is nearly a mixture of two.
    """

    def __init__(self, binned: BinnedModel, sample: Sample) -> None:
        self.sample = sample
        self._marks: list[Floats] = []  # for each detector, as fractional indices of nodes
        self._is_last = np.zeros(len(sample.owners), bool)  # among its isotope's nodes
        self._starts = np.searchsorted(sample.owners, np.arange(len(binned.lattices) + 1))
        for d, (lattice, response) in enumerate(
            zip(binned.lattices, binned.responses, strict=True)
        ):
            nodes = np.arange(self._starts[d], self._starts[d + 1]).reshape(-1, len(lattice))
            self._is_last[nodes[:, -1]] = True
            edges, marks = binned.edges[d][np.unique(sample.cuts[d])], []
            if len(edges) <= _FEWEST_MARKS:  # rates change within wide bins too
                edges = np.union1d(edges, widening_edges(edges[0], edges[-1], _FEWEST_MARKS))
            elements = np.array([nucleus.element for nucleus in response.scattering.nuclei])
            for element in dict.fromkeys(elements):
                own = nodes[np.argmax(response.scattering.fractions[:, 0] * (elements == element))]
                seen = sample.signal[0, own].sum(axis=1) / np.gradient(lattice)
                onset = np.searchsorted(np.maximum.accumulate(seen), _TAIL * seen.max())
                marks += [np.interp(edges, lattice, own), own[onset]]
            self._marks.append(np.unique(np.concatenate(marks)))

    def speeds(self, needed: Floats, detector: int | None = None) -> Floats:
        """In km/s and increasing, for one detector or for all. `needed` is each node's speed."""
        found, nodes = [_BEYOND * needed.max()], np.arange(len(needed))
        for d in range(len(self._marks)) if detector is None else [detector]:
            slowest = needed[self._starts[d] : self._starts[d + 1]].min()
            found += [np.interp(self._marks[d], nodes, needed), _ONSET * slowest]
        return np.unique(np.concatenate(found).clip(1e-3, SPEED_OF_LIGHT))

    def matrix(self, recoils: Floats, speeds: Floats, sample: Sample | None = None) -> Floats:
        """By stream and bin, the counts for a unit strength; then their slope by each shape.

        `recoils` are those of `BinnedModel.recoils`, and `speeds` increase. The bins are those of
        `sample`, or by default the basis's own.
        """
        needed, of_eta, of_h = recoils

        def below(weights: Floats) -> Floats:
            return _sum_below(sample or self.sample, needed, self._is_last, weights, speeds)

        matrix = below(of_eta)
        if of_h.any():  # a stream's h is (v² − v_min²)/(c² v)
            of_h = of_h / SPEED_OF_LIGHT**2
            matrix += speeds[:, None] ** 2 * below(of_h) - below(of_h * needed**2)
        np.maximum(matrix[0], 0.0, out=matrix[0])
        return matrix


@kernel
def smoothed(
    effects: ParameterEffects, matrix: Floats, counts: Floats, fit: PoissonFit, slack: float
) -> Floats:
    """Strengths of a smoother halo, whose deviance lies at most about `slack` above the fit's.

    The best fit has a few streams that follow the noise. The EM algorithm starts from all streams
    alike, and finds the features that the data demand long before it finds those.
    """
    tables, streams, bins = matrix.shape
    weights, shapes = np.empty((bins // BINS, tables)), np.empty((streams, bins))
    fill_weights(effects, fit.shifts, 0, weights)
    strengths, per_event = np.empty((1, streams)), np.empty(streams)
    for k in range(streams):
        for i in range(0, bins, WIDTH):
            store(shapes[k], i, shifted_counts(matrix, weights, k, i))
        seen = sum_of(shapes[k])
        per_event[k] = 1 / seen if seen > INVISIBLE else 0.0
        strengths[0, k] = per_event[k] * max(sum_of(fit.signal), 1.0) / streams
    expected, ratios = np.zeros((1, bins)), np.empty(bins)
    add_multiple(1.0, fit.signal, expected[0])
    add_multiple(1.0, fit.backgrounds, expected[0])
    least, rise = poisson_deviance(counts, expected[0], FLOOR), 0.0
    for step in range(_MOST_EM_STEPS):
        for k in range(streams if step else 0):
            strengths[0, k] *= dot(shapes[k], ratios) * per_event[k]
        for first in range(0, bins, BINS):
            multiply_strip(strengths[:, :streams], shapes, first, expected, first)
        add_multiple(1.0, fit.backgrounds, expected[0])
        for i in range(0, bins, WIDTH):
            store(ratios, i, load(counts, i) / (load(expected[0], i) + FLOOR))
        rise = poisson_deviance(counts, expected[0], FLOOR) - least
        if step and rise < slack:
            break
    share = math.sqrt(slack / max(rise, slack))  # the deviance is about quadratic on the way there
    for k in range(streams):
        strengths[0, k] = share * strengths[0, k] + (1 - share) * fit.strengths[k]
    return strengths[0]  # type: ignore[no-any-return]


@inline_kernel
def _share_reached(speed: float, own: float, halfway: float) -> float:
    """Of the recoils from a node to halfway to its neighbour, the share that a speed can cause."""
    low, high = min(own, halfway), max(own, halfway)
    return 1.0 if speed >= high else max(speed - low, 0.0) / (high - low + 1e-300)


@kernel
def _sum_below(
    sample: Sample, needed: Floats, is_last: np.ndarray, weights: Floats, speeds: Floats
) -> Floats:
    """For each speed v: the weighted response to all recoils that need at most v, over v."""
    sums = np.zeros((len(sample.signal), len(speeds), len(sample.counts)))
    for node, own in enumerate(needed):
        # A node at an end of its lattice has all its weight on one side.
        before = (own + needed[node + 1 if node == 0 or is_last[node - 1] else node - 1]) / 2
        after = (own + needed[node - 1 if is_last[node] else node + 1]) / 2
        first, reached = sample.owners[node] * BINS, 0.0
        for k in range(search_sorted(speeds, min(before, own, after), False), len(speeds)):
            share = _share_reached(speeds[k], own, before) + _share_reached(speeds[k], own, after)
            gain, reached = weights[node] * (share - reached) / 2, share
            for row in range(len(sums)):
                response, bins = sample.signal[row, node], sums[row, k]
                for b in range(0, BINS, WIDTH):
                    store(
                        bins,
                        first + b,
                        multiply_add(load(response, b), gain, load(bins, first + b)),
                    )
            if share == 2:
                break
    for row in range(len(sums)):
        for k in range(1, len(speeds)):
            for i in range(sums.shape[2]):
                sums[row, k, i] += sums[row, k - 1, i]
        for k in range(len(speeds)):
            for i in range(sums.shape[2]):
                sums[row, k, i] *= 1 / speeds[k]
    return sums

"""The likelihood of the best sum of cold streams, as an iminuit cost."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, highest_energy, unique_labels
from wimpmass.detector.nuisances import Nuisance
from wimpmass.detector.spectra import background_events
from wimpmass.inference.checks import require_some_events
from wimpmass.inference.cost import MassCost, check_unconstrained, in_canonical_order
from wimpmass.inference.mass_model import MassModel
from wimpmass.inference.panels import Panel, SpectraPanel, binned_spectrum, shown_edges
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.inference.stream_fits import StreamFits, StreamModel
from wimpmass.model.linear_fit import PoissonFit, fit_linear
from wimpmass.model.sample import BINS
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction

_HOLDING = 1e-3  # of a parameter's rough error: the σ of a constraint that holds it still


class StreamsCost(MassCost):
    """−2 ln L of binned counts for the best halo of all, which is a sum of cold streams.

    The nuisance parameters are fitted inside. The cost is 0 for counts that equal the data.

    **MINOS on this cost is not calibrated.** The halo has as many parameters as there are bins, and
    most lie at their limits, so a rise of 1 is no 1σ interval. The cost also has kinks and flat
    stretches. `fit_streams` gives intervals that are calibrated by toys.

    Args:
        experiments: two or more, with different targets. Some may have no events.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. What is "free"
            becomes the last parameter.
        shape_only: ignore the exposures, as the cost does anyway if one is missing.
        log: make the first parameter `log_mass` instead of `mass`.
        mass_range: the limits of the mass, in GeV.
        max_speed: leave out the streams that are faster, in km/s in the laboratory.
        unconstrained: the names of nuisance parameters that follow the mass, without their
            Gaussian constraint, so that another cost can constrain them instead.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        fn_fp: float | str = 1.0,
        interaction: Interaction | None = None,
        shape_only: bool = False,
        log: bool = False,
        mass_range: Segment = MASS_RANGE,
        max_speed: float | None = None,
        unconstrained: Iterable[str] = (),
    ) -> None:
        ordered = in_canonical_order(experiments)
        self.interaction = resolve_interaction(interaction, fn_fp)
        model = MassModel(
            ordered, self.interaction, shape_only, mass_range, highest_energy(ordered)
        )
        require_some_events(ordered)
        self.fits = StreamFits(StreamModel(model, max_speed), model.binned.cell_counts())
        free = model.free
        declared = model.binned.nuisances
        self._held = list(map(declared.names.index, check_unconstrained(unconstrained, declared)))
        named = [dataclasses.replace(declared[q], width=math.inf) for q in self._held]
        named += [Nuisance(free.name, free.start, free.step, free.limits)] if free else []
        super().__init__(ordered, log=log, mass_range=mass_range, nuisances=named)

    def fitted_inside(self) -> list[tuple[Nuisance, str]]:
        remedy = "List it in `unconstrained`, and add its constraint yourself."
        every = self.fits.streams.model.binned.nuisances
        return [(one, remedy) for one in every if one.name not in self.nuisances.names]

    def _fit(self, mass: float, nuisances: Floats) -> PoissonFit:
        streams, rank = self.fits.streams, 0.0
        if (free := streams.model.free) is not None:
            value = nuisances[self.nuisances.names.index(free.name)]
            rank = streams.model.rank_of(np.clip(value, *free.limits))
        position = streams.position_of(mass)
        fit = self.fits.solve(position, rank)
        if not self._held:
            return fit
        problem, count = self.fits.problem(position, rank), len(self._held)
        centres, widths, shifts = problem.centres.copy(), problem.effects.widths.copy(), fit.shifts
        centres[self._held] = shifts[self._held] = (nuisances - self.nuisances.nominal)[:count]
        widths[self._held] = [_HOLDING * one.step for one in self.nuisances[:count]]
        held = problem._replace(effects=problem.effects._replace(widths=widths), centres=centres)
        return fit_linear(held, 0 * fit.strengths, shifts)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        return self._fit(mass, nuisances).deviance

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        return fitted_spectra(self.fits.streams, self._fit(mass, nuisances))

    def data_points(self) -> float:
        return self.fits.streams.bins


def fitted_spectra(streams: StreamModel, fit: PoissonFit) -> Panel:
    """Each detector's counts against the joint fit, in bins that join the method's own."""
    binned, spectra = streams.model.binned, []
    states = binned.nuisances.states(binned.nuisances.nominal + fit.shifts)
    for d, label in enumerate(unique_labels(binned.experiments)):
        experiment, own_edges = binned.experiments[d], binned.edges[d][streams.cuts[d]]
        edges = shown_edges(experiment, np.unique(own_edges))
        below = np.append(0.0, np.cumsum(np.maximum(fit.signal[d * BINS :][:BINS], 0.0)))
        signal = np.diff(below[np.searchsorted(own_edges, edges)])
        backgrounds = background_events(experiment, edges, states[d])
        spectra.append(binned_spectrum(label, experiment, edges, signal, backgrounds))
    return SpectraPanel.of(spectra)

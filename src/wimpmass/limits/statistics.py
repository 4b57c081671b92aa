"""The choice of a statistic, and the limit that it puts on one WIMP's cross section."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wimpmass._util.arguments import check_choice, check_integer, check_number, check_seed
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.response import scattering_in
from wimpmass.inference import checks
from wimpmass.inference.cost import in_canonical_order
from wimpmass.limits import counting
from wimpmass.limits.profile import Calibration, ProfileTest
from wimpmass.limits.searches import Searches
from wimpmass.model.effects import linearised_backgrounds
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp

STATISTICS = ("auto", "cls", "poisson", "maximum-gap", "optimum-interval")
USUAL_TOYS = 2000
POOR_FIT = 1e-3  # a p-value
INVISIBLE = 1e-200  # events
_LARGE_SPREAD = 0.3


def check_searches(experiments: Iterable[Experiment]) -> tuple[Experiment, ...]:
    ordered = in_canonical_order(experiments)
    for experiment in ordered:
        if experiment.exposure is None:
            raise InputError(
                f"{experiment.name} has no exposure, and a limit goes as its inverse. Give it, in "
                "kg·day."
            )
    return ordered


def check_cl(cl: object) -> float:
    return check_number("cl, a probability such as 0.9,", cl, at_least=0.6, at_most=0.9999)


def check_calibration(name: object, toys: object, seed: object) -> Calibration:
    return Calibration(
        check_choice("calibration", name, ("auto", "asymptotic", "toys")),
        check_integer("toys", toys, at_least=100, at_most=10**7),
        check_seed(seed),
    )


def input_warnings(experiments: Sequence[Experiment], interaction: Interaction) -> Iterator[str]:
    """Those of a fit, but for its complaint of few events."""
    yield from (w for w in checks.input_warnings(experiments, interaction) if "Few events" not in w)
    yield from interaction_warnings(experiments, interaction)


def interaction_warnings(
    experiments: Sequence[Experiment], interaction: Interaction
) -> Iterator[str]:
    yield from checks.interaction_notes(interaction, experiments)
    for label, experiment in zip(unique_labels(experiments), experiments, strict=True):
        if scattering_in(experiment, interaction).is_blind:
            yield f"With {interaction}, {label} sees no WIMPs at all."


class Limiter:
    """Limits from the data of some detectors, by one statistic.

    Args:
        is_part: whether the signal is only the least that is there, as a stream is of a halo. The
            rest could pass for background in a fit, so "auto" counts events, in the best bins.

    Attributes:
        statistic: the one in use, never "auto".
    """

    def __init__(
        self,
        searches: Searches,
        statistic: str,
        cl: float,
        calibration: Calibration,
        is_part: bool = False,
    ) -> None:
        self._searches, self._cl, self._calibration = searches, cl, calibration
        self._is_part = is_part
        is_auto = check_choice("statistic", statistic, STATISTICS) == "auto"
        self.statistic = self._suitable() if is_auto else statistic
        if self.statistic == "optimum-interval" and cl > counting.HIGHEST_INTERVAL_CL:
            raise InputError(
                f"The optimum interval is tabulated up to cl = {counting.HIGHEST_INTERVAL_CL}, not "
                f'{cl:g}. Use statistic="maximum-gap".'
            )
        is_unknown = searches.effects.is_unknown.any()
        if self.statistic == "cls" and calibration.name == "asymptotic" and is_unknown:
            raise InputError(
                'CLs has no asymptotic form over an unknown background. Use calibration="toys".'
            )
        self._spreads: list[float] = []
        self._goodness: list[float] = []

    def _suitable(self) -> str:
        searches = self._searches
        is_one_count = sum(len(edges) - 1 for edges in searches.edges) == 1
        if searches.effects.is_unknown.all():
            return "poisson" if is_one_count else "optimum-interval"
        is_counted = self._is_part or (is_one_count and self._calibration.name == "auto")
        return "poisson" if is_counted else "cls"

    def limit(self, wimp: Wimp) -> tuple[float, float, str]:
        """In cm² and in events, and how the statistic's distribution was found."""
        searches, cl = self._searches, self._cl
        signal = searches.signal(wimp)
        if (total := float(signal[0].sum())) < INVISIBLE:
            return math.inf, math.inf, ""
        self._spreads.append(spread := searches.signal_spread(signal))
        if self.statistic == "cls":
            test = ProfileTest(searches, signal, cl, self._calibration)
            events, best = test.observed(searches.counts, searches.nominal)
            self._goodness.append(searches.goodness_of_fit(best))
            how = "toys" if test.uses_toys else "asymptotic"
        elif self.statistic == "poisson":
            events, how = self._count(signal), "exact"
        elif self.statistic == "maximum-gap":
            events, how = counting.gap_limit(self._intervals(wimp)[0], cl, spread), "exact"
        else:
            events, how = counting.interval_limit(self._intervals(wimp), cl, spread), "toys"
        return wimp.cross_section * events / total, events, how

    def _count(self, signal: Floats) -> float:
        searches, effects = self._searches, self._searches.effects
        backgrounds, slopes = linearised_backgrounds(searches.sample, effects, searches.nominal)
        is_free = np.isinf(effects.widths)
        # A free background may be absent.
        backgrounds = np.maximum(backgrounds + effects.floors[is_free] @ slopes[is_free], 0.0)
        errors = effects.widths[~is_free, None] * slopes[~is_free]
        counted = np.ones(len(backgrounds), bool)
        if self._is_part:
            counted = _best_bins(signal[0], backgrounds, errors)
        events = counting.poisson_limit(
            searches.counts[counted].sum(),
            backgrounds[counted].sum(),
            float(np.linalg.norm(errors[:, counted].sum(axis=1))),
            self._cl,
            searches.signal_spread(signal * counted),
        )
        return float(events * signal[0].sum() / signal[0, counted].sum())

    def _intervals(self, wimp: Wimp) -> Floats:
        """The detectors' windows are laid end to end, from the lightest target on."""
        edges, counts = [], []
        for experiment in self._searches.experiments:
            if isinstance(data := experiment.data, Bins):
                edges.append(data.edges)
                counts.append(data.counts)
            else:  # a gap, an event, a gap, and so on
                energies = np.repeat(data.energies, 2)
                edges.append(np.concatenate([[experiment.q_min], energies, [experiment.q_max]]))
                counts.append(np.insert(data.counts, np.arange(len(data.energies) + 1), 0.0))
        signal = self._searches.events_between(wimp, edges)
        return counting.widest_intervals(np.concatenate(signal), np.concatenate(counts))

    def warnings(self) -> Iterator[str]:
        """About the limits so far."""
        experiments = self._searches.experiments
        fits_nothing = self.statistic in ("maximum-gap", "optimum-interval")
        bare = [e.name for e in experiments if e.data.total and not e.background]
        if bare and not fits_nothing and not self._is_part:
            yield (
                f"No background is declared for {', '.join(bare)}, so every event counts as a "
                'WIMP. Background("unknown") may give a stronger limit.'
            )
        elif self._goodness and max(self._goodness) < POOR_FIT:
            yield (
                f"The backgrounds and a signal do not describe the data (p < {POOR_FIT:g}), so the "
                'limit may be wrong. Correct the backgrounds, or declare Background("unknown").'
            )
        if self._is_part and self.statistic == "cls" and len(self._searches.nominal):
            yield (
                "CLs fits the nuisance parameters as if there were one stream alone, so its limit "
                'may not hold for every halo. That of statistic="auto" does.'
            )
        yield from spread_warning(self._spreads)


def _best_bins(signal: Floats, backgrounds: Floats, errors: Floats) -> np.ndarray:
    """Those whose count promises the strongest limit. The data have no say in the choice."""
    order = np.argsort(-signal / (backgrounds + 1e-9), kind="stable")
    variances = np.cumsum(backgrounds[order]) + (np.cumsum(errors[:, order], axis=1) ** 2).sum(0)
    merits = np.cumsum(signal[order]) / (1.4 + np.sqrt(variances))
    last = np.argmax(merits >= (1 - 1e-4) * merits.max())
    return np.isin(np.arange(len(signal)), order[: last + 1])


def spread_warning(spreads: Sequence[float]) -> Iterator[str]:
    if large := sum(spread > _LARGE_SPREAD for spread in spreads):
        yield (
            f"At {large} of the points the signal is uncertain by more than {_LARGE_SPREAD:.0%}, "
            "as an energy scale can make it near a threshold. The uncertainties act linearly, so "
            "the result there is rough, and may be infinite."
        )


def toy_warning(calibration: Calibration) -> Iterator[str]:
    if calibration.failed:
        yield (
            f"The fits of {calibration.failed:,} of {calibration.drawn:,} toys failed. They count "
            "toward a weaker result."
        )

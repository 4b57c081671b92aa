"""What `auto` does for real detectors: the score if it passes its check, or else the streams."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from wimpmass._util.arguments import check_seed
from wimpmass._util.arrays import Floats
from wimpmass._util.memo import remembering
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.inference.checks import as_experiments, first_order_warning
from wimpmass.inference.method import Batch, BoundedBatch, Method, Options
from wimpmass.inference.result import Result
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.inference.stream_fits import StreamFits, StreamModel
from wimpmass.inference.toy_batch import FELL_BACK, MASS, Toys, counted_toys
from wimpmass.methods.score import check
from wimpmass.methods.score.batch import ScoreBatch
from wimpmass.methods.score.cost import ScoreCost
from wimpmass.methods.score.fit import score_result
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.methods.score.profiles import Profiles, ScoreTest
from wimpmass.methods.streams.fit import check_toys, fit_streams
from wimpmass.methods.streams.method import StreamsBatch, with_fewer_toys
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp


@remembering()  # both methods need the same response
def fit_checked(
    experiments: Iterable[Experiment],
    *,
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    shape_only: bool = False,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
    calibration_toys: int | None = None,
    seed: int = 0,
) -> Result:
    """The options are those of `fit_streams`. `details["choice"]` says which was used, and why."""
    given, toys, seed = as_experiments(experiments), check_toys(calibration_toys), check_seed(seed)
    shared: Options = {"fn_fp": fn_fp, "interaction": interaction, "shape_only": shape_only}
    shared["mass_range"] = mass_range
    objection = check.objection_to_data(given, sum(e.data.total for e in given))
    if objection is None:
        cost = ScoreCost(given, **shared)
        fits = StreamFits(StreamModel(cost.model), cost.data.cell_counts)
        objection = check.objection_from_streams(cost.data, fits)
        if objection is None:
            result = score_result(cost, max_speed)
            objection = check.poor_estimate(fits, result.mass)
    if objection is None:
        result.details["choice"] = "the score passed its check"
        return result
    result = fit_streams(given, **shared, max_speed=max_speed, calibration_toys=toys, seed=seed)
    result.details["choice"] = objection
    return result


class CheckedBatch:
    """Fits each toy as `fit_checked` would, and marks those that fell back on the streams."""

    is_compiled = False

    def __init__(self, experiments: Sequence[Experiment], reach: float, options: Options) -> None:
        self.model = ScoreModel.of_options(experiments, options, reach)
        self.score = ScoreBatch(self.model)
        self.streams = StreamsBatch(self.model, self.score.search, options)
        # The check knows no speed bound.
        is_bounded = options["max_speed"] is not None
        self._check = StreamModel(self.model) if is_bounded else self.streams.streams

    def checked(self, toys: Toys, records: Floats) -> Iterator[tuple[ScoredData, StreamFits, bool]]:
        """Record each toy's score. Yield its data and its streams' fits, and whether it passed."""
        for index, counts in enumerate(counted_toys(toys, len(records), self.model.binned.tables)):
            data, fits = ScoredData(self.model, counts), StreamFits(self._check, counts)
            self.score.record(toys, index, data, records)
            objection = check.objection_to_data(self.model.experiments, counts.sum())
            objection = objection or check.objection_to_fit(data, fits, records[index, MASS])
            if fits.streams is not self.streams.streams:
                fits = StreamFits(self.streams.streams, counts)
            yield data, fits, objection is None

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        for record, (_, fits, has_passed) in zip(records, self.checked(toys, records), strict=True):
            record[FELL_BACK] = not has_passed
            if not has_passed:
                self.streams.record(fits, toys.true_mass, record)


class _OnlyStreams(StreamsBatch):
    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        super().run(toys, most_events, records)
        records[:, FELL_BACK] = True


def _checked_batch(experiments: Sequence[Experiment], reach: float, options: Options) -> Batch:
    if check.objection_to_data(experiments, math.inf):
        return _OnlyStreams.of(experiments, reach, options)
    return BoundedBatch.of(CheckedBatch(experiments, reach, options), experiments, reach, options)


def expected_choice(detectors: Sequence[Experiment], wimp: Wimp, options: Options) -> str:
    """The method that data equal to their expectation would get."""
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    if check.objection_to_data(detectors, sum(spectrum.total for spectrum in spectra)):
        return "streams"
    model = ScoreModel.of_options(detectors, options, max(one.energies[-1] for one in spectra))
    data = ScoredData(model, model.binned.asimov(spectra))
    mass = ScoreTest(Profiles(data).mass, model.axis, model.mass_range).mass
    fits = StreamFits(StreamModel(model), data.cell_counts)
    return "streams" if check.objection_to_fit(data, fits, mass) else "score"


CHECKED = Method(
    "auto",
    fit_checked,
    preference=lambda experiments, interaction: 3,
    bounds_speed=True,
    batch=_checked_batch,
    expand=with_fewer_toys,
    caveats=first_order_warning,
)

"""What `auto` does for real detectors: the score if it passes its check, or else the streams."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from wimpmass._util.arguments import check_seed
from wimpmass._util.arrays import Floats
from wimpmass._util.memo import remembering
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.inference.checks import as_experiments, first_order_warning
from wimpmass.inference.method import BoundedBatch, Method, Options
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

    @remembering()  # its three models need the same response
    def __init__(self, experiments: Sequence[Experiment], reach: float, options: Options) -> None:
        self.streams = StreamsBatch(experiments, reach, options)
        self._experiments = experiments
        if check.objection_to_data(experiments, math.inf) is None:
            self.model = ScoreModel.of_options(experiments, options, reach)
            self._check = StreamModel(self.model)
            self.score = BoundedBatch.of(
                ScoreBatch(experiments, reach, options), experiments, reach, options
            )

    def objection(self, cell_counts: Floats, estimate: float) -> str | None:
        """Why the score, which gave this mass, cannot be trusted for a toy."""
        if found := check.objection_to_data(self._experiments, cell_counts.sum()):
            return found
        return check.objection_to_fit(ScoredData(self.model, cell_counts), self._check, estimate)

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        if check.objection_to_data(self._experiments, math.inf):
            self.streams.run(toys, most_events, records)
            records[:, FELL_BACK] = True
            return
        self.score.run(toys, most_events, records)
        drawn = counted_toys(toys, len(records), self.model.binned.tables)
        for record, counts in zip(records, drawn, strict=True):
            record[FELL_BACK] = self.objection(counts, record[MASS]) is not None
            if record[FELL_BACK]:
                self.streams.record(counts, toys.true_mass, record)


def expected_choice(detectors: Sequence[Experiment], wimp: Wimp, options: Options) -> str:
    """The method that data equal to their expectation would get."""
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    if check.objection_to_data(detectors, sum(spectrum.total for spectrum in spectra)):
        return "streams"
    model = ScoreModel.of_options(detectors, options, max(one.energies[-1] for one in spectra))
    data = ScoredData(model, model.binned.asimov(spectra))
    mass = ScoreTest(Profiles(data).mass, model.axis, model.mass_range).mass
    return "streams" if check.objection_to_fit(data, StreamModel(model), mass) else "score"


CHECKED = Method(
    "auto",
    fit_checked,
    preference=lambda experiments, interaction: 3,
    bounds_speed=True,
    batch=CheckedBatch,
    expand=with_fewer_toys,
    caveats=first_order_warning,
)

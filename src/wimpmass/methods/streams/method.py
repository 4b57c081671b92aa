"""The streams method as studies and forecasts see it, and its record."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.arguments import check_seed
from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.inference.checks import first_order_warning
from wimpmass.inference.mass_model import MassModel
from wimpmass.inference.mass_test import REPORTED_SIGMAS, deviate_of_p
from wimpmass.inference.method import DeviateOfMass, Method, Options
from wimpmass.inference.significance import signal_search
from wimpmass.inference.significance_kernels import SignalSearch, sample_significance
from wimpmass.inference.stream_fits import StreamFits, StreamModel
from wimpmass.inference.toy_batch import (
    COMPATIBILITY,
    SIGNIFICANCE,
    Outcome,
    Toys,
    counted_toys,
)
from wimpmass.methods.streams.fit import check_toys, fit_streams
from wimpmass.methods.streams.profiles import StreamsTest
from wimpmass.methods.streams.tension import Tension, own_matrices
from wimpmass.model.sample import bin_sample
from wimpmass.physics.scattering import Wimp

_STUDY_TOYS = 199


class StreamsBatch:
    """Fits toys as `fit_streams` would with these options, which must all be given."""

    is_compiled = False

    def __init__(self, model: MassModel, search: SignalSearch, options: Options) -> None:
        self._toys = check_toys(options["calibration_toys"])
        self._seed = check_seed(options["seed"])
        self.streams = StreamModel(model, options["max_speed"])
        self._own, self._search = own_matrices(self.streams), search

    @classmethod
    def of(cls, experiments: Sequence[Experiment], reach: float, options: Options) -> StreamsBatch:
        model = MassModel.of_options(experiments, options, reach)
        return cls(
            model, signal_search(model.binned, model.interaction.at(), model.shape_only), options
        )

    def test(self, fits: StreamFits) -> StreamsTest:
        return StreamsTest(Tension(fits, self._own, self._toys, self._seed))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        tables = self.streams.model.binned.tables
        for record, counts in zip(records, counted_toys(toys, len(records), tables), strict=True):
            record[SIGNIFICANCE] = sample_significance(bin_sample(tables, counts), self._search)
            self.record(StreamFits(self.streams, counts), toys.true_mass, record)

    def record(self, fits: StreamFits, true_mass: float, record: Floats) -> None:
        """Write one toy's outcome. If a fit of its data did not converge, the toy has failed."""
        test, ends = self.test(fits), []
        for sigma in REPORTED_SIGMAS:
            segments = test.accepted(sigma) or [(math.nan, math.nan)]
            ends += [segments[0][0], segments[-1][1]]
        outcome = [self.streams.mass_at(test.estimate), *ends, math.nan, test.deviate(true_mass)]
        record[: len(Outcome._fields)] = np.nan if test.fits.failures else outcome
        record[COMPATIBILITY] = np.nan if test.fits.failures else test.compatibility


def with_fewer_toys(options: Options, true_mass: float) -> list[Options]:
    """The noise of a short calibration averages out over a study's toys."""
    given = options["calibration_toys"]
    return [options | {"calibration_toys": _STUDY_TOYS if given is None else given}]


def expected_deviate(
    detectors: Sequence[Experiment], wimp: Wimp, options: Options
) -> DeviateOfMass:
    """That of a toy whose tension is the expected counts', plus the median that noise adds."""
    if not any(signal_rate(detector, wimp) > 0 for detector in detectors):
        return lambda mass: math.nan
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    model = MassModel.of_options(detectors, options, max(one.energies[-1] for one in spectra))
    streams = StreamModel(model, options["max_speed"])
    fits = StreamFits(streams, model.binned.asimov(spectra))
    tension = Tension(fits, own_matrices(streams), _STUDY_TOYS, options["seed"])

    def deviate(mass: float) -> float:
        position = streams.position_of(mass)
        return deviate_of_p(tension.median_p_value(position, fits.best_rank(position)))

    return deviate


RECORDS = [
    Method(
        "streams",
        fit_streams,
        trust=2,
        bounds_speed=True,
        batch=StreamsBatch.of,
        forecast=expected_deviate,
        expand=with_fewer_toys,
        caveats=first_order_warning,
    )
]

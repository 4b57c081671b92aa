"""The score method on many toys at once."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.inversion import mass_at
from wimpmass.inference.method import Options
from wimpmass.inference.significance import signal_search
from wimpmass.inference.significance_kernels import sample_significance
from wimpmass.inference.toy_batch import SIGNIFICANCE, Toys, counted_toys, record_fit
from wimpmass.methods.score.kernels.profile import profile_deviate
from wimpmass.methods.score.kernels.toys import MassTables, record_toy, score_toys
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.methods.score.profiles import Profiles


class ScoreBatch:
    """Fits toys as `fit_score` would."""

    def __init__(self, model: ScoreModel) -> None:
        self.search = signal_search(model.binned, model.interaction.at(), model.shape_only)
        # Each value of a free parameter needs the interaction itself; otherwise arrays will do.
        self._model, self.is_compiled = model if model.free else None, not model.free
        recoils = np.array([] if model.free else [model.recoils(u) for u in model.places.tolist()])
        self._tables = MassTables(
            model.binned.tables, model.effects, model.axis, model.places, recoils
        )

    @classmethod
    def of(cls, experiments: Sequence[Experiment], reach: float, options: Options) -> ScoreBatch:
        return cls(ScoreModel.of_options(experiments, options, reach))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        if self._model is None:
            energies = np.empty(len(toys.sources) * most_events)
            score_toys(toys, self._tables, self.search, energies, records)
            return
        for index, counts in enumerate(counted_toys(toys, len(records), self._tables.cells)):
            self.record(toys, index, ScoredData(self._model, counts), records)

    def record(self, toys: Toys, index: int, data: ScoredData, records: Floats) -> None:
        """Fit the toy of this index, which has been drawn already."""
        if self.is_compiled:
            record_toy(toys, index, self._tables, self.search, data.sample, records)
            return
        records[index, SIGNIFICANCE] = sample_significance(data.sample, self.search)
        if data.sample.counts.any():
            line, axis = Profiles(data).mass, data.model.axis
            settled, mass = (line.profile, line.best), mass_at(axis, line.best)
            record_fit(
                records, toys, index, profile_deviate, settled, axis, line.scan, mass, math.nan
            )

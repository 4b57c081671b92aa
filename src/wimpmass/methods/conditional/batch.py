"""The conditional method on many toys at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.scanning import check_mass_range, mass_axis
from wimpmass.inference.toy_batch import Toys
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.kernels.toys import conditional_toys


class ConditionalBatch:
    """Fits toys as `fit_conditional` would with these options, which must all be given.

    The experiments are in canonical order, and no event lies above `reach` keV.
    """

    def __init__(
        self, experiments: Sequence[Experiment], reach: float, options: Mapping[str, Any]
    ) -> None:
        keys = ("calibration", "shape_only", "interaction", "taper", "seed")
        self._options = workspace.check_options(experiments, *(options[key] for key in keys))
        self._detectors = workspace.pack(experiments, reach, self._options)
        self._axis = mass_axis(experiments, check_mass_range(options["mass_range"]))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        """Fill one record for each toy. No detector draws more than `most_events`."""
        records.fill(np.nan)  # which a toy that cannot be fitted keeps
        count = len(toys.sources)
        pool = workspace.new_pool(self._detectors, count * most_events, self._options)
        conditional_toys(
            toys,
            workspace.new_test(pool, self._axis, self._options),
            workspace.new_scan(self._axis, self._options),
            np.empty(count * most_events),
            np.zeros(count + 1, np.int64),
            records,
        )

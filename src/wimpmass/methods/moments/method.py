"""The moment method as studies see it: its batch of toys, and its record."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats, as_tuple
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.ideal_detectors import pack_detectors
from wimpmass.inference.method import Method, Options
from wimpmass.inference.scanning import check_mass_range, mass_axis
from wimpmass.inference.toy_batch import Toys
from wimpmass.methods.moments import workspace
from wimpmass.methods.moments.cost import usable_interaction
from wimpmass.methods.moments.fit import fit_moments
from wimpmass.methods.moments.kernels.toys import consistent_toys, matched_toys
from wimpmass.methods.moments.kernels.windows import CONSISTENT


class MomentBatch:
    """Fits toys as `fit_moments` would with these options, which must all be given.

    The experiments are in canonical order, and no event lies above `highest_energy`, in keV.
    """

    is_compiled = True

    def __init__(
        self, experiments: Sequence[Experiment], highest_energy: float, options: Options
    ) -> None:
        self._mode, self._known = workspace.check_matching(
            options["matching"], options["match_mass"]
        )
        self._orders = workspace.check_orders(options["functions"], options["n_max"], experiments)
        self._options = workspace.check_options(
            self._orders, options["first_bin"], options["error_on_error"], options["covariance"]
        )
        self._detectors = pack_detectors(
            experiments, highest_energy, usable_interaction(options["interaction"], experiments)
        )
        self._axis = mass_axis(experiments, check_mass_range(options["mass_range"]))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        """Fill one record for each toy. No detector draws more than `most_events`."""
        records.fill(np.nan)  # which a toy that cannot be fitted keeps
        counts = [most_events] * len(toys.sources)
        with_prefix = workspace.varies_windows(self._mode)
        events = workspace.new_events(
            np.empty(sum(counts)), counts, self._options, with_prefix=with_prefix
        )
        matching = workspace.new_matching(
            self._detectors, events, self._orders, self._options, self._axis
        )
        if self._mode == CONSISTENT:
            consistent_toys(toys, matching, records)
        else:
            matched_toys(toys, matching, self._mode, self._known, records)


def _each_matching(options: Options, true_mass: float) -> list[Options]:
    """`matching` may be a list. "known" matches at the true mass unless another is given."""
    modes, given = as_tuple(options["matching"]), options["match_mass"]
    if not modes:
        raise InputError("matching needs at least one mode.")
    for_known = true_mass if given is None else given
    for_others = None if "known" in modes else given
    return [
        options | {"matching": mode, "match_mass": for_known if mode == "known" else for_others}
        for mode in modes
    ]


RECORDS = [
    Method(
        "moments",
        fit_moments,
        ideal=True,
        variant="matching",
        batch=MomentBatch,
        expand=_each_matching,
    )
]

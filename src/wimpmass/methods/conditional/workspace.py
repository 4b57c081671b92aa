"""The conditional method's options, checked, and the arrays in which its kernels work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wimpmass._jit.lanes import WIDTH
from wimpmass._util.arguments import check_choice, check_flag, check_number, check_seed
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.detector.nuisances import ENERGY_SCALE, Nuisance, declared_nuisances
from wimpmass.inference.ideal_detectors import check_ideal_interaction, nuclear_mass, pack_detectors
from wimpmass.inference.ideal_kernels import Detectors
from wimpmass.inference.inversion import Axis
from wimpmass.inference.scanning import empty_scan
from wimpmass.methods.conditional.kernels.deviate import LabelTest
from wimpmass.methods.conditional.kernels.estimate import ScreenedScan
from wimpmass.methods.conditional.kernels.labels import MOST_DETECTORS, Pool, add_detector
from wimpmass.physics.interactions.base import Interaction

# A narrower taper wastes fewer events, and makes χ² rougher. MIGRAD and fast toys need it smooth,
# while exact p-values are ragged and finely scanned anyway.
TAPERS = {"gaussian": 0.1, "exact": 0.05}
# From this many events on, exact tests seldom need a table of labels.
_MOSTLY_GAUSSIAN = 300_000


@dataclass(frozen=True)
class LabelOptions:
    exact: bool
    shape_only: bool
    interaction: Interaction
    taper: float
    seed: int


def check_options(
    experiments: Sequence[Experiment],
    calibration: str,
    shape_only: bool,
    interaction: Interaction,
    taper: float | None,
    seed: int,
) -> LabelOptions:
    if len(experiments) > MOST_DETECTORS:
        raise InputError(f"{len(experiments)} experiments exceed the limit of {MOST_DETECTORS}.")
    shapes = check_flag("shape_only", shape_only) or not has_exposures(experiments)
    check_ideal_interaction(interaction, experiments, shapes)
    usual_taper = TAPERS[check_choice("calibration", calibration, TAPERS)]
    return LabelOptions(
        exact=calibration == "exact",
        shape_only=shapes or interaction.is_free,
        interaction=interaction,
        taper=check_number(
            "taper", usual_taper if taper is None else taper, at_least=0.01, at_most=1
        ),
        seed=check_seed(seed),
    )


def factors_that_matter(experiments: Sequence[Experiment], shape_only: bool) -> list[Nuisance]:
    """The uncertain energy scales, and the uncertain exposures unless only shapes count."""
    return [n for n in declared_nuisances(experiments) if n.kind == ENERGY_SCALE or not shape_only]


def pack(
    experiments: Sequence[Experiment],
    highest_energy: float,
    options: LabelOptions,
    margin: float = 1.0,
) -> Detectors:
    """Detectors whose tables reach every energy that an event can map to, at any mass."""
    masses = [nuclear_mass(experiment, options.interaction) for experiment in experiments]
    reach = highest_energy * max(masses) / min(masses) * margin
    return pack_detectors(experiments, reach, options.interaction.at(), margin)


def new_pool(detectors: Detectors, most_events: int, options: LabelOptions) -> Pool:
    """Room for this many events in all detectors together."""
    records = detectors.records
    with np.errstate(divide="ignore"):
        inverse_edges = 1 / np.sqrt(np.column_stack([records["q_min"], records["q_max"]]))
    return Pool(
        detectors,
        np.empty((2, most_events + WIDTH * len(records))),
        np.zeros(len(records) + 1, np.int64),
        np.zeros(len(records), np.int64),
        inverse_edges,
        options.taper,
    )


def filled_pool(detectors: Detectors, energies: Sequence[Floats], options: LabelOptions) -> Pool:
    pool = new_pool(detectors, sum(map(len, energies)), options)
    for detector, events in enumerate(energies):
        view = events.view()
        view.flags.writeable = False  # one type for the kernel, and no copy
        add_detector(pool, detector, view)
    return pool


def new_test(
    pool: Pool, axis: Axis, options: LabelOptions, *, with_table: bool = False
) -> LabelTest:
    """Room for one thread to test the pool, which itself is only read."""
    labels = len(pool.counts)
    room = pool.columns.shape[1]
    wanted = with_table or options.shape_only or (options.exact and room < _MOSTLY_GAUSSIAN)
    columns = room if wanted else 0
    return LabelTest(
        pool,
        axis,
        options.shape_only,
        options.exact,
        options.seed,
        np.ones(labels),
        np.empty((2, labels, columns)),
    )


def new_scan(axis: Axis, options: LabelOptions) -> ScreenedScan:
    """A grid that resolves the taper; finer for exact p-values, which are ragged at few events."""
    spacing = min(options.taper, 0.05) / 3 if options.exact else min(options.taper, 0.1) / 2
    grid, values = empty_scan(max(9, 1 + math.ceil((axis.high - axis.low) / spacing)))
    return ScreenedScan(grid, values, np.empty_like(values))

"""`study`: many toys, fitted in chunks."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.toy_batch import FELL_BACK, MASS
from wimpmass.methods.choice import METHODS
from wimpmass.studies.checkpoint import Checkpoint
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.execution import count_workers, run_chunks
from wimpmass.studies.parcels import Chunk
from wimpmass.studies.plan import StudyPlan, as_plan
from wimpmass.studies.result import StudyResult, StudyRow


def study(
    plan: StudyPlan | Iterable[Experiment],
    *,
    workers: int | None = None,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> StudyResult:
    """Fit many toys, and report the precision, bias and coverage of each method at each mass.

    The result does not depend on where or in how many pieces the work is done.

    Args:
        plan: a `StudyPlan`, or the planned detectors.
        workers: the number of cores to use; by default all.
        executor: a `concurrent.futures` executor or a Dask client to use instead.
        out: a folder for finished chunks and the result. A stopped study resumes from it, and a
            study with more toys adds to it.
        progress: whether to show progress on standard error; by default after two seconds.
        settings: the arguments of `StudyPlan`, such as `mass=[20, 50]`, or changes to the plan.

    Returns:
        A row for each method and mass, with every toy's fit. It prints as a table.

    Example:
        >>> planned = [wm.Experiment(t, q_min=3, q_max=100) for t in ("Si28", "Ge76")]
        >>> found = wm.study(planned, mass=30, expected_events=200, toys=200)
        >>> 0.6 < found.rows[0].summary["coverage_1sigma"] < 0.8
        True
    """
    planned = as_plan(plan, settings)
    workers = count_workers(workers, executor)
    with (
        _advice_on_resuming(out),
        reporting_progress("Toys", planned.toys * len(planned.masses), progress) as advance,
    ):
        points = [MassPoint(planned, mass) for mass in planned.masses]
        records = np.empty((len(points), len(points[0].fits), planned.toys, points[0].fields))
        size = _chunk_size(planned.toys, points, workers)
        checkpoint = None if out is None else Checkpoint(out, planned.describe(), size)
        done = checkpoint.load(records) if checkpoint else np.zeros_like(records[:, 0, :, 0], bool)
        advance(int(done.sum()))
        finished = run_chunks(planned, points, list(_missing(done, size)), workers, executor)
        with contextlib.closing(finished):
            for (index, first, toys), chunk in finished:
                records[index, :, first : first + toys] = chunk
                if checkpoint:
                    checkpoint.save(index, first, chunk)
                advance(toys)
    result = _gather(planned, points, records)
    if checkpoint:
        checkpoint.finish(result)
    return result


def _missing(done: np.ndarray, size: int) -> Iterator[Chunk]:
    """Chunks of at most `size` toys that fill the gaps; `done` has a row for each mass."""
    for index, row in enumerate(done):
        edges = np.flatnonzero(np.diff(row, prepend=True, append=True))
        for start, end in edges.reshape(-1, 2).tolist():
            for first in range(start, end, size):
                yield Chunk(index, first, min(size, end - first))


@contextlib.contextmanager
def _advice_on_resuming(out: str | os.PathLike[str] | None) -> Iterator[None]:
    """Say how to go on, if the study loses its workers or is interrupted."""
    advice = (
        "Run the study again, with a folder (--out, or out= in Python) so that it can resume."
        if out is None
        else f"Run the same study again to resume from {out}."
    )
    try:
        yield
    except futures.BrokenExecutor as error:
        raise InputError(f"{str(error).rstrip('.')}. {advice}") from error
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(advice)
        raise


def _chunk_size(toys: int, points: list[MassPoint], workers: int) -> int:
    """Enough toys to outweigh a task's overhead, and few enough to share out and to lose."""
    if not points[0].is_compiled:
        return int(np.clip(toys // max(64, 16 * workers), 1, 50))
    events = max(point.source.expected.sum() for point in points)
    return int(
        np.clip(toys // (4 * max(workers, 2)), 100, 10_000).clip(1, max(1, 2e6 // (events + 1)))
    )


def _gather(plan: StudyPlan, points: list[MassPoint], records: np.ndarray) -> StudyResult:
    """`records` has the shape (masses, fits, toys, fields)."""
    return StudyResult(plan.describe(), _rows(points, records), _warnings(plan, points, records))


def _rows(points: list[MassPoint], records: np.ndarray) -> list[StudyRow]:
    return [
        StudyRow(
            _usual_method(fit.method, records[index, row]),
            fit.options.get(METHODS[fit.method].variant),
            point.mass,
            float(point.source.expected.sum()),
            records[index, row],
            point.parameters,
        )
        for index, point in enumerate(points)
        for row, fit in enumerate(point.fits)
    ]


def _usual_method(planned: str, records: np.ndarray) -> str:
    """For "auto", the method that fitted most toys."""
    if planned != "auto":
        return planned
    return "streams" if records[:, FELL_BACK].mean() > 0.5 else "score"


def _warnings(plan: StudyPlan, points: list[MassPoint], records: np.ndarray) -> list[str]:
    warnings = plan.warnings()
    for method in sorted(name for name in plan.methods if METHODS[name].ideal):
        warnings += [
            f"{e.name} has {' and '.join(e.complications)}, which the {method} method ignores. "
            "Its rows show the bias that follows."
            for e in plan.experiments
            if e.complications
        ]
    for point, of_one_mass in zip(points, records, strict=True):
        for row, fit in enumerate(point.fits):
            warnings += METHODS[fit.method].caveats(plan.experiments, point.source.expected.sum())
            if np.isnan(of_one_mass[row, :, MASS]).all():
                warnings.append(
                    f"Every {fit.method} fit at {point.mass:g} GeV failed. "
                    "Simulate one toy and fit it to see why."
                )
    return list(dict.fromkeys(warnings))

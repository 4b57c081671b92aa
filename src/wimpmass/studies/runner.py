"""`study`: many toys, fitted in chunks."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from wimpmass.detector.experiment import Experiment
from wimpmass.inference.toy_batch import FIELDS
from wimpmass.studies.checkpoint import Checkpoint
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.execution import as_finished, open_executor, progress_bar
from wimpmass.studies.gathering import gather
from wimpmass.studies.plan import StudyPlan, as_plan
from wimpmass.studies.result import StudyResult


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

    Give a StudyPlan, or the experiments and then its arguments, such as `mass=[20, 50]`.
    The result does not depend on where or in how many pieces the work is done.

    Args:
        workers: the number of threads; by default one for each core.
        executor: a `concurrent.futures` executor or a Dask client to use instead.
        out: a folder for finished chunks and the result. A stopped study resumes from it.
        progress: show a bar on standard error; by default if that is a terminal.
    """
    planned = as_plan(plan, settings)
    points = [MassPoint(planned, mass) for mass in planned.masses]
    description = planned.describe()
    records = np.empty((len(points), len(points[0].fits), planned.toys, len(FIELDS)))
    with (
        open_executor(executor, workers) as pool,
        progress_bar(planned.toys * len(points), progress) as advance,
    ):
        size = _chunk_size(planned.toys, points)
        checkpoint = None if out is None else Checkpoint(out, description, size)
        size = checkpoint.chunk_size if checkpoint else size
        tasks = []
        for index, point in enumerate(points):
            for first in range(0, planned.toys, size):
                place = records[index, :, first : first + size]
                stored = checkpoint.load(index, first, place.shape) if checkpoint else None
                if stored is None:
                    tasks.append(
                        ((index, first), functools.partial(point.run, first, place.shape[1]))
                    )
                else:
                    place[:] = stored
                    advance(place.shape[1])
        with contextlib.closing(as_finished(pool, tasks)) as finished:
            for (index, first), chunk in finished:
                records[index, :, first : first + size] = chunk
                if checkpoint:
                    checkpoint.save(index, first, chunk)
                advance(chunk.shape[1])
    result = gather(planned, points, records)
    if out is not None:
        result.save(out)
    return result


def _chunk_size(toys: int, points: list[MassPoint]) -> int:
    """Enough toys to outweigh a task's overhead, and few enough to share out and to lose."""
    if not points[0].is_compiled:
        return int(np.clip(toys // 64, 1, 50))
    events = max(point.source.expected.sum() for point in points)
    return int(np.clip(toys // 32, 100, 10_000).clip(1, max(1, 2e6 // (events + 1))))

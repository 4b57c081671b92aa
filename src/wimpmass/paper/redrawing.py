"""Writing every figure and number into a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from wimpmass._util.arguments import check_choice, check_integer
from wimpmass._util.atomic import write_atomically
from wimpmass._util.errors import InputError
from wimpmass.paper.drawing import save_figure
from wimpmass.paper.figures import Plotted, all_figures
from wimpmass.paper.numbers import Report, variations
from wimpmass.paper.setups import Studies
from wimpmass.paper.statements import exact_statements
from wimpmass.paper.toy_statements import toy_statements
from wimpmass.plot.canvas import FORMATS
from wimpmass.studies.execution import count_workers

# Every toy's fit stays in memory, about 25 kB for each toy a point.
MOST_TOYS = 100_000
FILES_WRITTEN = 16


def redraw(
    folder: str | os.PathLike[str],
    *,
    toys: int = 5000,
    workers: int | None = None,
    suffix: str = "png",
) -> Iterator[Path]:
    """Write figure-01.png to figure-13.png, coverage.png, numbers.json and numbers.md.

    The work is done as the iterator advances, and each path is yielded once it is written.
    `suffix` gives the figures another format, such as "pdf".
    Files of these names are replaced. The numbers do not depend on `workers`, the count of threads.
    """
    toys = check_integer("toys", toys, at_least=1, at_most=MOST_TOYS)
    suffix, figures = check_choice("plot format", suffix, FORMATS), []
    with ThreadPoolExecutor(count_workers(workers)) as executor:
        studies = Studies(toys, executor)
        for plotted in all_figures(studies):
            path = Path(folder) / f"{plotted.name}.{suffix}"
            save_figure(plotted, path)
            figures.append(plotted)
            yield path
        statements = exact_statements() + toy_statements(studies)
        report = Report(toys, statements, variations(studies), figures)
    for name, text in (("numbers.json", report.json()), ("numbers.md", report.markdown())):
        write_atomically(Path(folder) / name, text)
        yield Path(folder) / name


def replot(figures: dict[str, Any], names: Sequence[str], path: Path) -> None:
    """Draw one of the figures that numbers.json holds; if none is named, that of the coverage."""
    if len(names) > 1:
        raise InputError("The paper's figures are drawn one at a time. Give --panel once.")
    name = check_choice("figure", names[0] if names else "coverage", tuple(figures))
    save_figure(Plotted.from_dict(name, figures[name]), path)

"""The paper's simulated experiments, and a store of the studies made of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from wimpmass.detector.experiment import Experiment
from wimpmass.physics.nuclei import parse_target
from wimpmass.studies.plan import StudyPlan
from wimpmass.studies.result import StudyRow
from wimpmass.studies.runner import study

HALO, FORM_FACTOR = "shifted-maxwellian", "woods-saxon"
ESCAPE_SPEED = 700.0  # km/s, where that halo ends
SILICON, GERMANIUM, XENON = (parse_target(name).nucleus for name in ("Si28", "Ge76", "Xe136"))

MASSES = (10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000)
# For the fits that cost ten to a hundred times as much.
FEWER_MASSES = (20, 50, 100, 200, 500, 1000)


@dataclass(frozen=True)
class Setup:
    """Two detectors with no threshold, the lighter first. `events` is each one's, before cuts."""

    q_max: tuple[float, float]
    events: int = 50
    targets: tuple[str, str] = ("Si28", "Ge76")
    late_infall: float = 0.0

    def plan(self, masses: Sequence[float], **settings: Any) -> StudyPlan:
        experiments = [
            Experiment(target, (), q_min=0, q_max=q_max, form_factor=FORM_FACTOR)
            for target, q_max in zip(self.targets, self.q_max, strict=True)
        ]
        halo = {"name": HALO, "late_infall": self.late_infall}
        return StudyPlan(
            experiments, mass=masses, halo=halo, expected_events=self.events, **settings
        )


UNCUT = Setup((math.inf, math.inf))
CUT_AT_50 = Setup((50, 50))
GERMANIUM_CUT_AT_50 = Setup((math.inf, 50))
CUT_AT_100 = Setup((100, 100))
ARGON_XENON = Setup((75, 75), targets=("Ar40", "Xe136"))
LATE_INFALL = Setup((100, 100), late_infall=0.25)
TENFOLD = Setup((100, 100), events=500)
THOUSANDFOLD = Setup((100, 100), events=50_000)


class Studies:
    """Runs studies on demand and keeps them, since figures and tables share many."""

    def __init__(self, toys: int, executor: Executor) -> None:
        self.toys, self._executor = toys, executor
        self._kept: dict[Any, StudyRow] = {}

    def run(self, setup: Setup, masses: Sequence[float], **options: Any) -> list[StudyRow]:
        """One row for each mass, not kept. The options are StudyPlan's, and name a single fit."""
        plan = setup.plan(masses, **{"toys": self.toys, "methods": "moments"} | options)
        return study(plan, executor=self._executor, progress=False).rows

    def rows(self, setup: Setup, masses: Sequence[float], **options: Any) -> list[StudyRow]:
        keys = {mass: (setup, mass, frozenset(options.items())) for mass in masses}
        if missing := [mass for mass in masses if keys[mass] not in self._kept]:
            for mass, row in zip(missing, self.run(setup, missing, **options), strict=True):
                self._kept[keys[mass]] = row
        return [self._kept[keys[mass]] for mass in masses]

    def row(self, setup: Setup, mass: float, **options: Any) -> StudyRow:
        return self.rows(setup, [mass], **options)[0]

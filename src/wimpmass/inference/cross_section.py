"""The cross section that a fit with an assumed halo measures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.scanning import Segment


class Band(NamedTuple):
    """A piece of a region: its least and greatest cross section in cm² at each mass in GeV.

    The greatest is infinite at masses that leave no recoil in any window.
    """

    mass: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, repr=False, eq=False)
class CrossSection:
    """The WIMP–proton cross section at the assumed halo's density.

    Attributes:
        value: the best fit, in cm².
        intervals, regions: what `interval` and `region` return, by the level in σ.
    """

    value: float
    intervals: dict[int, Segment]
    regions: dict[int, list[Band]]

    def interval(self, sigma: int = 1) -> Segment:
        """The 1σ or 2σ interval in cm², with the mass profiled. An open end is 0.0 or inf."""
        return self.intervals[_stored(sigma)]

    def region(self, sigma: int = 1) -> list[Band]:
        """The joint 68.3% (1σ) or 95.4% (2σ) region with the mass, as a rule in one piece."""
        return self.regions[_stored(sigma)]

    def to_dict(self) -> dict[str, Any]:
        entries = [
            {
                "sigma": s,
                "lower": low,
                "upper": high,
                "region": [b._asdict() for b in self.region(s)],
            }
            for s, (low, high) in self.intervals.items()
        ]
        return {"value": self.value, "intervals": entries}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> CrossSection:
        intervals, regions = {}, {}
        for entry in stored["intervals"]:
            intervals[entry["sigma"]] = entry["lower"], entry["upper"] or math.inf
            regions[entry["sigma"]] = [
                Band(*(_with_infinities(band[key]) for key in Band._fields))
                for band in entry["region"]
            ]
        return cls(stored["value"], intervals, regions)

    def __repr__(self) -> str:
        return "<CrossSection {:.3g} cm2, from {:.3g} to {:.3g}>".format(
            self.value, *self.interval(1)
        )


def _with_infinities(stored: list[float | None]) -> Floats:
    return np.array([math.inf if value is None else value for value in stored], float)


def _stored(sigma: int) -> int:
    if sigma not in REPORTED_SIGMAS:
        raise InputError(f"The cross section is worked out for sigma = 1 and 2, not {sigma!r}.")
    return sigma

"""The mass and the interaction that a reconstruction assumes, and where they come from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from wimpmass._util.arguments import check_number
from wimpmass._util.errors import InputError
from wimpmass._util.tables import format_interval
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.unquenching import in_recoil_energy
from wimpmass.inference.result import Result
from wimpmass.inference.scanning import MASS_RANGE, WIDEST_RANGE, Segment
from wimpmass.inference.significance import no_signal_warning
from wimpmass.inference.speed_bound import SpeedBound, check_max_speed
from wimpmass.methods.choice import METHODS, fit
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import stored_interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import require_fixed

_GIVE_A_MASS = "To see what follows from an assumed mass, give it in GeV, with its error if any."


@dataclass(frozen=True)
class Assumption:
    """A mass in GeV with its 1σ interval, whose upper end is infinite if it is open."""

    mass: float
    interval: Segment
    interaction: Interaction
    from_same_events: bool = False
    fit: Result | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def ends(self) -> Segment:
        """The masses at which to fit again. Speeds converge as the mass grows without bound."""
        low, high = self.interval
        return low, high if high < math.inf else max(MASS_RANGE[1], self.mass)


def resolve_assumption(
    experiments: Sequence[Experiment],
    mass: Any,
    mass_error: Any,
    interaction: Interaction,
    max_speed: float | None,
) -> Assumption:
    require_fixed(interaction, "A reconstruction")
    if mass is not None and not isinstance(mass, Result):
        value = check_number("mass", mass, at_least=1e-3, at_most=1e8)
        error = 0.0 if mass_error is None else check_number("mass_error", mass_error, at_least=0)
        if error >= value:
            raise InputError(f"mass_error ({error:g} GeV) must be below the mass ({value:g} GeV).")
        warnings = _against_bound(experiments, value, interaction, max_speed)
        return Assumption(value, (value - error, value + error), interaction, warnings=warnings)
    if mass_error is not None:
        raise InputError("mass_error goes with a mass in GeV. A fitted mass brings its own error.")
    if mass is None:
        if len(experiments) == 1:
            raise InputError(f"One experiment cannot give the mass. {_GIVE_A_MASS}")
        mass = default_fit(experiments, interaction, max_speed, "mass")
    found = _from_fit(experiments, mass, interaction)
    if max_speed != mass.settings.get("max_speed"):
        found.warnings.extend(_against_bound(experiments, found.mass, interaction, max_speed))
    return found


def default_fit(
    experiments: Sequence[Experiment],
    interaction: Interaction,
    max_speed: float | None,
    argument: str,
) -> Result:
    """The fit of the mass that is made unless the user gives one as this `argument`."""
    try:
        return fit(experiments, interaction=interaction, max_speed=max_speed)
    except InputError as error:
        raise InputError(
            f"The mass cannot be fitted. {error} Give a fit with other options as "
            f"{argument}=wm.fit(...)."
        ) from None


def assumed_physics(
    source: Any, interaction: Interaction | None, fn_fp: float | None, max_speed: float | None
) -> tuple[Interaction, float | None]:
    """The interaction and the speed bound: as given, or else those of `source` if it is a fit."""
    stored = source.settings if isinstance(source, Result) else {}
    speed = stored.get("max_speed") if max_speed is None else check_max_speed(max_speed)
    if fn_fp is None and interaction is None:
        return stored_interaction(stored), speed
    return resolve_interaction(interaction, 1.0 if fn_fp is None else fn_fp), speed


def _against_bound(
    experiments: Sequence[Experiment], mass: float, interaction: Interaction, speed: float | None
) -> list[str]:
    if speed is None:
        return []
    low, high = SpeedBound(experiments, interaction, speed, WIDEST_RANGE).observed()
    if low <= mass <= high:
        return []
    return [
        f"At {mass:g} GeV the events need WIMPs faster than max_speed, {speed:g} km/s. That "
        f"bound allows only masses of {format_interval((low, high))} GeV."
    ]


def _from_fit(
    experiments: Sequence[Experiment], result: Result, interaction: Interaction
) -> Assumption:
    if METHODS[result.method].assumes_halo:
        raise InputError(
            "This mass was fitted with an assumed halo, so it cannot measure the halo. Use another "
            f"method. {_GIVE_A_MASS}"
        )
    for warning in no_signal_warning(result.significance):
        raise InputError(f"{warning} {_GIVE_A_MASS}")
    interval = result.interval(1) or result.interval(2)
    if interval is None:
        raise InputError(
            f"No mass is accepted at 2σ, so there is no error to carry through. {_GIVE_A_MASS}"
        )
    if interval[0] == 0:
        raise InputError(
            "The data do not bound the mass from below, nor therefore the speeds. Assume a "
            f"max_speed. {_GIVE_A_MASS}"
        )
    warnings = [f"Mass fit: {warning}" for warning in result.warnings]
    if result.interval(1) is None:
        warnings.append("The mass's 1σ interval is empty, so the errors use its 2σ interval.")
    if interval[1] == math.inf:
        warnings.append(
            "The mass has no upper bound, so the cross section and the coupling have none either: "
            "quote their lower ends. The other errors reach to the limit of an infinite mass."
        )
    same_events = _is_from(result, experiments)
    if not same_events:
        warnings.append("The mass was fitted to other events. It counts as independent of these.")
    interval = min(interval[0], result.mass), max(interval[1], result.mass)
    return Assumption(result.mass, interval, interaction, same_events, result, warnings)


def _is_from(result: Result, experiments: Sequence[Experiment]) -> bool:
    # A fit records the events of a clean quenched detector in recoil energy.
    here = {e.data.digest for given in experiments for e in (given, in_recoil_energy(given))}
    used = [detector for detector in result.detectors if detector["events_used"]]
    missing = [detector["name"] for detector in used if detector["events_sha256"] not in here]
    if 0 < len(missing) < len(used):
        raise InputError(
            f"The mass was fitted to these events and also to those of {', '.join(missing)}. "
            "Its correlation with them needs all: give every experiment of the fit, and find "
            "each one's own result under `detectors`."
        )
    return not missing

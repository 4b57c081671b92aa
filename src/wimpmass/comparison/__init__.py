"""Several interactions fitted to the same data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from wimpmass._util.arrays import as_tuple
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document
from wimpmass._util.progress import tracked
from wimpmass._util.tables import ShownAsTable, Table, format_interval, format_number
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import as_experiments
from wimpmass.inference.result import Result, p_value_of_fit
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.checked import fit_checked
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_dependent import SpinDependent
from wimpmass.physics.interactions.spin_independent import SpinIndependent, resolve_interaction

REJECTED_BELOW = 0.05  # the goodness of fit's p-value
USUAL_INTERACTIONS: dict[str, Interaction] = {
    "spin-independent": SpinIndependent(),
    "spin-independent × q²": SpinIndependent(momentum_power=2),
    "mediator of 10 MeV": SpinIndependent(mediator_mass=0.01),
    "spin-dependent, neutron": SpinDependent(proton=0, neutron=1),
    "spin-dependent, proton": SpinDependent(proton=1, neutron=0),
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(ShownAsTable):
    """What `compare` returns.

    Attributes:
        results: each interaction's fit, by its name.
        not_fitted: for each of the others, why these detectors cannot test it.
        inputs: the SHA-256 of each file that the analysis was read from.
    """

    results: dict[str, Result]
    not_fitted: dict[str, str]
    inputs: dict[str, str] = field(default_factory=dict)

    @property
    def rejected(self) -> list[str]:
        """Those that fit the data with p < 0.05 at best, whatever the halo."""
        p_values = {name: p_value_of_fit(result) for name, result in self.results.items()}
        return [name for name, p in p_values.items() if p is not None and p < REJECTED_BELOW]

    @property
    def allowed(self) -> list[str]:
        """The others, which these data cannot tell apart."""
        return [name for name in self.results if name not in self.rejected]

    @property
    def warnings(self) -> list[str]:
        """What the comparison leaves open, and the warnings of the allowed fits."""
        found = [f"{name} is not fitted. {reason}" for name, reason in self.not_fitted.items()]
        if not self.allowed:
            found.append("Every interaction is rejected. Check the backgrounds and efficiencies.")
        elif len(self.allowed) > 1:
            found.append(
                f"The data cannot tell apart: {'; '.join(self.allowed)}. The mass may be that of "
                "any of them."
            )
        each = {name: self.results[name].warnings for name in self.allowed}
        for name, warnings in each.items():
            shared = [w for w in warnings if all(w in others for others in each.values())]
            found += [w if w in shared else f"{name}: {w}" for w in warnings]
        return list(dict.fromkeys(found))

    def _judgement(self, name: str) -> str:
        if p_value_of_fit(self.results[name]) is None:
            return "untested"
        return "rejected" if name in self.rejected else "allowed"

    def table(self) -> Table:
        """Each interaction's mass, goodness of fit and verdict, with the warnings."""
        headers = ["interaction", "mass [GeV]", "1σ interval", "χ² / ndof", "p", "verdict"]
        rows = [
            [
                name,
                format_number(result.mass),
                format_interval(result.interval(1)),
                f"{result.chi2:.1f} / {result.ndof}" if result.ndof else "",
                format_number(p_value_of_fit(result), 2),
                self._judgement(name),
            ]
            for name, result in self.results.items()
        ]
        return Table(headers, rows, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON. `from_dict` reverses it; `load_results` reads its fits."""
        return document(
            results=[result.to_dict() for result in self.results.values()],
            names=list(self.results),
            rejected=self.rejected,
            allowed=self.allowed,
            not_fitted=self.not_fitted,
            warnings=self.warnings,
            inputs=self.inputs,
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Comparison:
        """The comparison that `to_dict` or `wimpmass compare --json` wrote."""
        fits = map(Result.from_dict, stored["results"])
        results = dict(zip(stored["names"], fits, strict=True))
        return cls(results, stored["not_fitted"], stored["inputs"])

    def plot(self, path: Any = None) -> Any:
        """Draw each interaction's mass and intervals, and their profiles.

        Args:
            path: a file to save it in: pdf, svg, eps, png or jpg.

        Returns:
            The matplotlib Figure. `draw` gives its panels one by one.
        """
        from wimpmass.plot.fit_figure import plot_comparison

        return plot_comparison(self, path)


def compare(
    experiments: Iterable[Experiment],
    interactions: Iterable[Interaction] | Mapping[str, Interaction] | None = None,
    *,
    shape_only: bool = False,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
) -> Comparison:
    """Fit each interaction to the same data, and say which are rejected.

    Each is fitted by the score method if that passes its check, and else by the streams.

    Args:
        experiments: two or more, with different targets.
        interactions: a list, or a dict by name. By default five common ones.
        shape_only: leave the exposures out, and compare the shapes of the spectra alone.
        mass_range: the least and the greatest mass to try, in GeV.
        max_speed: in km/s in the laboratory, if no WIMP is assumed to be faster.

    Returns:
        A Comparison, with each interaction's fit and the lists `allowed` and `rejected`.

    Example:
        >>> planned = [wm.Experiment(target, q_min=3, q_max=60) for target in ("Ar", "Xe")]
        >>> data = wm.simulate(planned, mass=50, expected_events=500, seed=1)
        >>> models = {"contact": wm.SpinIndependent(), "q⁴": wm.SpinIndependent(momentum_power=4)}
        >>> wm.compare(data, models).allowed
        ['contact']
    """
    given = as_experiments(experiments)
    if interactions is None:
        interactions = USUAL_INTERACTIONS
    if not isinstance(interactions, Mapping):
        interactions = _by_name(as_tuple(interactions))
    if not interactions:
        raise InputError("Give at least one interaction to compare.")
    results, errors = {}, {}
    for name, interaction in tracked(list(interactions.items()), "Interactions"):
        checked = resolve_interaction(interaction, 1.0)
        try:
            results[str(name)] = fit_checked(
                given,
                interaction=checked,
                shape_only=shape_only,
                mass_range=mass_range,
                max_speed=max_speed,
            )
        except InputError as error:
            errors[str(name)] = error
    if not results:  # then the fault lies with the data or the options
        raise next(iter(errors.values()))
    return Comparison(results, {name: str(error) for name, error in errors.items()})


def _by_name(interactions: Iterable[Interaction]) -> dict[str, Interaction]:
    """Different ones may print alike, as with tables of structure factors. Those are numbered."""
    named: dict[str, Interaction] = {}
    for number, one in enumerate(interactions, 1):
        named[f"{one} ({number})" if str(one) in named else str(one)] = one
    return named

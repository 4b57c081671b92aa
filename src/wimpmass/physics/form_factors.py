"""Nuclear form factors F(Q) for spin-independent scattering."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_choice
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.constants import HBAR_C, KEV_PER_GEV
from wimpmass.physics.curves import ArrayFunction, evaluate
from wimpmass.physics.nuclei import Nucleus, Target, parse_target

# A model's name, or the user's own F(Q): the amplitude, not its square, of the energy in keV.
FormFactor = str | ArrayFunction

MODELS = ("helm", "woods-saxon")


def check_form_factor(model: FormFactor, target: Target) -> FormFactor:
    """The model under its canonical name, if it exists for every nucleus of the target."""
    if callable(model):
        return model
    spelled = model.lower().replace("_", "-").replace("–", "-") if isinstance(model, str) else model
    name = check_choice("form factor", spelled, MODELS)
    lightest = min(target.nuclei, key=lambda nucleus: nucleus.mass)
    if _squared_radius_and_skin(name, lightest)[0] <= 0:
        raise InputError(
            f"The {name} form factor has no real radius for {lightest.element} with "
            f'A = {lightest.mass_number:g}. Use form_factor="helm" or your own function.'
        )
    return name


def _squared_radius_and_skin(model: str, nucleus: Nucleus) -> tuple[float, float]:
    """R₁² and s, in fm: Engel, Phys. Lett. B 264, 114; Lewin and Smith, Astropart. Phys. 6, 87."""
    size = nucleus.mass_number ** (1 / 3)
    if model == "woods-saxon":
        skin, outer_squared = 1.0, (1.2 * size) ** 2
    else:
        skin, outer_squared = 0.9, (1.23 * size - 0.60) ** 2 + 7 / 3 * (math.pi * 0.52) ** 2
    return outer_squared - 5 * skin**2, skin


def form_amplitude(model: FormFactor, nucleus: Nucleus, energies: ArrayLike) -> Floats:
    """F(Q) = 3 j₁(qR₁)/(qR₁) · exp(−q²s²/2), with q = √(2 m_N Q). It changes sign at its zeros."""
    if callable(model):
        return evaluate(model, energies, "The form factor")
    radius_squared, skin = _squared_radius_and_skin(model, nucleus)
    momentum_squared = 2 * nucleus.mass / (KEV_PER_GEV * HBAR_C**2) * np.asarray(energies, float)
    x2 = momentum_squared * radius_squared
    # The closed form cancels as x → 0, where the series is exact to rounding.
    series = 1 - x2 / 10 * (1 - x2 / 28 * (1 - x2 / 54 * (1 - x2 / 88 * (1 - x2 / 130))))
    x = np.sqrt(np.maximum(x2, 0.09))
    sphere = np.where(x2 < 0.09, series, 3 * (np.sin(x) - x * np.cos(x)) / (x * x * x))
    return np.asarray(sphere * np.exp(-momentum_squared * skin**2 / 2))


def form_amplitudes(model: FormFactor, target: Target, energies: Floats) -> Floats:
    """F(Q) with a row for each isotope."""
    amplitudes = form_amplitude(model, target.stacked_nuclei, energies)
    return np.broadcast_to(amplitudes, (len(target.nuclei), len(energies)))


def first_zero(model: FormFactor, nucleus: Nucleus, below: float) -> float | None:
    """The lowest energy under `below` keV at which F vanishes, if there is one."""
    if callable(model):
        energies = below * np.linspace(0, 1, 4001)[1:] ** 2
        amplitude = form_amplitude(model, nucleus, energies)
        vanished = amplitude * amplitude[0] <= 1e-4 * amplitude[0] ** 2
        return float(energies[np.argmax(vanished)]) if vanished.any() else None
    first_root_of_j1 = 4.493409457909064
    momentum = first_root_of_j1 * HBAR_C / math.sqrt(_squared_radius_and_skin(model, nucleus)[0])
    zero = KEV_PER_GEV * momentum**2 / (2 * nucleus.mass)
    return zero if zero < below else None


def form_factor_squared(
    target: str | Target, energies: ArrayLike, *, form_factor: FormFactor = "helm"
) -> Floats:
    """F²(Q) of an isotope, or of a natural element's mean nucleus, at energies in keV."""
    parsed = parse_target(target)
    return form_amplitude(check_form_factor(form_factor, parsed), parsed.nucleus, energies) ** 2

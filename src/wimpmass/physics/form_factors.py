"""Nuclear form factors F(Q) for spin-independent scattering."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_choice
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.constants import HBAR_C, KEV_PER_GEV
from wimpmass.physics.curves import ArrayFunction, evaluate
from wimpmass.physics.nuclei import Nucleus, Target, check_by_element, parse_target

# A model's name, or the user's own F(Q): the amplitude, not its square, of the energy in keV.
ElementFormFactor = str | ArrayFunction
FormFactor = ElementFormFactor | dict[str, ElementFormFactor]

MODELS = ("helm", "woods-saxon")
_PROBES = (0.1, 1.0, 10.0, 50.0)  # keV


def check_form_factor(model: FormFactor, target: Target) -> FormFactor:
    """The model under its canonical name, if it exists for every nucleus of the target."""
    if isinstance(model, Mapping):
        by_element = {
            element: _check_one(one, [n for n in target.nuclei if n.element == element])
            for element, one in check_by_element(model, target, "The form factor").items()
        }
        return by_element if target.is_compound else by_element[target.elements[0]]
    # Only a constant, which stands for point-like nuclei, can suit several elements at once.
    if (
        callable(model)
        and target.is_compound
        and np.ptp(evaluate(model, _PROBES, "The form factor"))
    ):
        example = ", ".join(f'"{element}": ...' for element in target.elements)
        raise InputError(
            f"One function cannot be the form factor of all of {target.name}, whose nuclei differ "
            f"in size. Give a function or a model's name for each element: {{{example}}}."
        )
    return _check_one(model, target.nuclei)


def _check_one(model: ElementFormFactor, nuclei: Sequence[Nucleus]) -> ElementFormFactor:
    if callable(model):
        return model
    spelled = model.lower().replace("_", "-").replace("–", "-") if isinstance(model, str) else model
    name = check_choice("form factor", spelled, MODELS)
    lightest = min(nuclei, key=lambda nucleus: nucleus.mass)
    if _squared_radius_and_skin(name, lightest)[0] <= 0:
        raise InputError(
            f"The {name} form factor has no real radius for {lightest.element} with "
            f'A = {lightest.mass_number:g}. Use form_factor="helm" or your own function.'
        )
    return name


def _of_element(model: FormFactor, nucleus: Nucleus) -> ElementFormFactor:
    return model[nucleus.element] if isinstance(model, dict) else model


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
    model = _of_element(model, nucleus)
    if callable(model):
        return evaluate(model, energies, "The form factor")
    radius_squared, skin = _squared_radius_and_skin(model, nucleus)
    momentum_squared = 2 * nucleus.mass / (KEV_PER_GEV * HBAR_C**2) * np.asarray(energies, float)
    x2 = momentum_squared * radius_squared
    x = np.sqrt(np.maximum(x2, 0.09))
    sphere = np.asarray(3 * (np.sin(x) - x * np.cos(x)) / (x * x * x))
    # The closed form cancels as x → 0, where the series is exact to rounding.
    if (small := np.asarray(x2 < 0.09)).any():
        y = np.asarray(x2)[small]
        sphere[small] = 1 - y / 10 * (1 - y / 28 * (1 - y / 54 * (1 - y / 88 * (1 - y / 130))))
    return np.asarray(sphere * np.exp(momentum_squared * (-(skin**2) / 2)))


def form_amplitudes(model: FormFactor, target: Target, energies: Floats) -> Floats:
    """F(Q) with a row for each isotope."""
    if isinstance(model, dict):
        return np.array([form_amplitude(model, nucleus, energies) for nucleus in target.nuclei])
    amplitudes = form_amplitude(model, target.stacked_nuclei, energies)
    shape = len(target.nuclei), len(energies)
    return amplitudes if amplitudes.shape == shape else np.broadcast_to(amplitudes, shape)


def first_zero(model: FormFactor, nucleus: Nucleus, below: float) -> float | None:
    """The lowest energy under `below` keV at which F vanishes, if there is one."""
    model = _of_element(model, nucleus)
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
    """The squared nuclear form factor of spin-independent scattering.

    Args:
        target: an isotope, or a natural element, which counts as its mean nucleus.
        energies: recoil energies Q in keV.
        form_factor: "helm", "woods-saxon", or a function F(Q): the amplitude, not its square.

    Returns:
        F²(Q) at each energy. For the named models it is 1 at Q = 0.
    """
    parsed, recoils = parse_target(target), check_recoils(energies)
    return form_amplitude(check_form_factor(form_factor, parsed), parsed.nucleus, recoils) ** 2


def check_recoils(energies: ArrayLike) -> Floats:
    recoils = check_array("The energies", energies, unit="keV")
    if (recoils < 0).any():
        raise InputError(f"Recoil energies cannot be negative, but one is {recoils.min():g} keV.")
    return recoils

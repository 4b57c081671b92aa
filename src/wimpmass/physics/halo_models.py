"""The named halos, and the ways in which a user may describe one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wimpmass._util.arguments import check_choice, check_number
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import in_unit
from wimpmass.physics.curves import ArrayFunction
from wimpmass.physics.halo_tables import TabulatedHalo
from wimpmass.physics.halos import (
    LOCAL_DENSITY,
    Halo,
    Maxwellian,
    Mixture,
    SingleSpeed,
    check_bulk_speed,
    check_speed,
)


def _shifted_maxwellian(
    v0: float = 220.0,
    v_earth: float = 231.0,
    v_escape: float = 700.0,
    late_infall: float = 0.0,
    density: float = LOCAL_DENSITY,
) -> Halo:
    """The halo of Drees and Shan (2008): cut in the laboratory, with late infall at the cut."""
    check_bulk_speed("v0", v0)
    smooth = Maxwellian(v0, v_earth, v_cut=v_escape, density=density)
    share = check_number("The halo's late_infall", late_infall, at_least=0, at_most=1)
    if share == 0:
        return smooth
    return Mixture([smooth, SingleSpeed(v_escape, density)], [1 - share, share])


def _standard_halo(
    v0: float = 238.0,
    v_earth: float = 252.129,
    v_escape: float = 544.0,
    density: float = LOCAL_DENSITY,
) -> Halo:
    """The standard halo, with the v0 and v_escape that Baxter et al. recommend (arXiv:2105.00599).

    `v_earth` is the default of wimprates. Codes that follow Eq. 12 of Baxter et al. give
    253.67 km/s for 9 March.
    """
    check_bulk_speed("v0", v0)
    return Maxwellian(v0, v_earth, v_escape=v_escape, density=density)


def _dark_disk(lag: float = 50.0, v0: float = 50.0, density: float = LOCAL_DENSITY) -> Halo:
    return Maxwellian(v0, check_speed("lag", lag, at_least=0), density=density)


def _stream(speed: float = 400.0, v0: float = 20.0, density: float = LOCAL_DENSITY) -> Halo:
    if v0 == 0:
        return SingleSpeed(speed, density)
    return Maxwellian(v0, check_speed("speed", speed, at_least=0), density=density)


_MODELS: dict[str, Callable[..., Halo]] = {
    "shifted-maxwellian": _shifted_maxwellian,
    "shm": _standard_halo,
    "dark-disk": _dark_disk,
    "stream": _stream,
}
# On their own these are substructure: the standard halo makes up the rest of the density.
_SUBSTRUCTURE_FRACTIONS = {"dark-disk": 0.5, "stream": 0.3}

HaloLike = Halo | str | Mapping[str, Any] | Sequence[Any] | ArrayFunction


def make_halo(halo: HaloLike = "shm", /, **parameters: Any) -> Halo:
    """Build a halo. Every `halo=` argument accepts the same descriptions.

    Args:
        halo: a name ("shm", "shifted-maxwellian", "dark-disk" or "stream"); a mapping with `name`
            (or a ready `halo`) and parameters; a function f₁(v) of the speed in km/s; a `Halo`; or
            a list of components. Each is a mapping with its `fraction` or a pair (fraction, halo),
            and one may leave its fraction out and take the rest.
        parameters: the model's, such as `v0`, `v_earth` and `v_escape` in km/s, and `density` in
            GeV/cm³. A function is tabulated up to `v_max`, by default 1000 km/s.

    Returns:
        A normalised `Halo`.

    Example:
        >>> halo = wm.make_halo("shm", v0=220, v_earth=232, v_escape=544)
        >>> halo.v_max, round(halo.moment(1))
        (776.0, 330)
    """
    if isinstance(halo, Mapping):
        given = {**halo, **parameters}
        return make_halo(_pop_model(given), **given)
    if isinstance(halo, str):
        return _named(halo, **parameters) if parameters else _named_default(halo)
    if isinstance(halo, Sequence):
        for key in parameters:
            check_choice("parameter of a mixture of halos", key, ["density"])
        return _mixture(halo, **parameters)
    return _component(halo, parameters)


def _named(name: str, /, **parameters: Any) -> Halo:
    if name not in _SUBSTRUCTURE_FRACTIONS:
        return _component(name, parameters)
    share = parameters.pop("fraction", _SUBSTRUCTURE_FRACTIONS[name])
    part = _component(name, parameters)
    return _mixture([(share, part), _standard_halo()], part.density)


# Normalising a halo takes longer than a spectrum does.
_named_default = functools.cache(_named)


def _pop_model(given: dict[str, Any]) -> Any:
    if ("name" in given) == ("halo" in given):
        raise InputError(f"A halo needs one `name`: {', '.join(_MODELS)}. Got {given!r}.")
    return given.pop("name" if "name" in given else "halo")


def _component(model: Any, parameters: Mapping[str, Any]) -> Halo:
    build: Callable[..., Halo]
    if isinstance(model, Halo):
        if not parameters:
            return model
        build = functools.partial(Mixture, [model], [1.0])
    elif callable(model):
        build = functools.partial(TabulatedHalo.from_function, model)
    else:
        build = _MODELS[check_choice("halo", model, _MODELS)]
    for key in parameters:
        check_choice("halo parameter", key, inspect.signature(build).parameters)
    return build(**{key: _bare(key, value) for key, value in parameters.items()})


def _bare(key: str, value: Any) -> Any:
    unit = {"density": "GeV/cm**3", "late_infall": ""}.get(key, "km/s")
    return in_unit(f"The halo's {key}", value, unit)


def _mixture(entries: Sequence[Any], density: float | None = None) -> Halo:
    components, fractions = [], []
    for entry in entries:
        if isinstance(entry, tuple | list) and len(entry) == 2:
            share, entry = entry
        else:
            share = None
        given = dict(entry) if isinstance(entry, Mapping) else {"halo": entry}
        if share is None:
            share = given.pop("fraction", None)
        fractions.append(share if share is None else check_number("A halo's fraction", share))
        components.append(_component(_pop_model(given), given))
    if fractions.count(None) > 1:
        raise InputError("Give each component of the halo its `fraction`; only one may omit it.")
    rest = max(0.0, 1 - sum(share for share in fractions if share is not None))
    return Mixture(components, [rest if f is None else f for f in fractions], density=density)

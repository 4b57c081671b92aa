"""The moment method's record."""

from __future__ import annotations

from wimpmass._util.arrays import as_tuple
from wimpmass._util.errors import InputError
from wimpmass.inference.method import Method, Options
from wimpmass.methods.moments.batch import MomentBatch
from wimpmass.methods.moments.fit import fit_moments


def _each_matching(options: Options, true_mass: float) -> list[Options]:
    """`matching` may be a list. "known" matches at the true mass unless another is given."""
    modes, given = as_tuple(options["matching"]), options["match_mass"]
    if not modes:
        raise InputError("matching needs at least one mode.")
    for_known = true_mass if given is None else given
    for_others = None if "known" in modes else given
    return [
        options | {"matching": mode, "match_mass": for_known if mode == "known" else for_others}
        for mode in modes
    ]


RECORDS = [
    Method(
        "moments",
        fit_moments,
        ideal=True,
        variant="matching",
        batch=MomentBatch,
        expand=_each_matching,
    )
]

"""Our costs in a larger fit: sums, plain functions and constraints of the user's own."""

import functools
import operator
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit
from iminuit.cost import CostSum, NormalConstraint
from iminuit.util import describe
from larger_fits import binned_pair, differences

import wimpmass as wm

WINDOW = {"q_min": 4, "q_max": 60}
with_cross_section = functools.partial(wm.FixedHaloCost, profile_cross_section=False)


@pytest.fixture(scope="module")
def four():
    """They share uncertainties of unequal sizes, and the last one has seen nothing."""
    planned = [
        wm.Experiment(
            target,
            exposure=exposure,
            exposure_uncertainty={"livetime": 0.02 * k},
            energy_scale_uncertainty={"source": 0.03 / k} if k < 3 else 0.01,
            background=[
                wm.Background(4 * k, uncertainty=k * k / 2, name="rn"),
                wm.Background(k, "exponential", "free", scale=6, name="surface"),
                wm.Background(3, "exponential", 1, scale=30),
            ],
            **WINDOW,
        )
        for k, (target, exposure) in enumerate(
            {"Si28": 2e6, "Ar40": 1e6, "Ge76": 3e5, "Xe131": 1e3}.items(), 1
        )
    ]
    *seen, null = wm.simulate(planned, mass=40, cross_section=1e-45, seed=2)
    return [*seen, null.replace(energies=[])]


def at(cost, values):
    return [values[name] for name in describe(cost)]


def by_name(cost, slopes):
    return dict(zip(describe(cost), slopes, strict=True))


@given(
    groups=st.lists(st.integers(0, 3), min_size=4, max_size=4),
    order=st.randoms(use_true_random=False),
    seed=st.integers(0, 1000),
)
def test_any_split_of_the_detectors_adds_up_to_the_joint_cost(four, groups, order, seed):
    theirs = [NormalConstraint("rn", 38, 9), NormalConstraint("mass", 45, 20)]
    parts = [
        with_cross_section([e for e, own in zip(four, groups, strict=True) if own == group])
        for group in set(groups)
    ]
    parts += theirs
    order.shuffle(parts)
    while len(parts) > 1:  # any nesting
        index = order.randrange(len(parts) - 1)
        parts[index : index + 2] = [parts[index] + parts[index + 1]]
    total, joint = parts[0], with_cross_section(four)
    start = joint.minuit(40)
    moves = np.random.default_rng(seed).uniform(-1, 1, joint.npar) * start.errors
    values = by_name(joint, np.array(start.values) + moves)
    extra = sum(cost(*at(cost, values)) for cost in theirs)
    assert total(*at(total, values)) == pytest.approx(joint(*at(joint, values)) + extra, abs=1e-8)
    whole = functools.reduce(operator.add, theirs, joint)
    assert by_name(total, total.grad(*at(total, values))) == pytest.approx(
        by_name(whole, whole.grad(*at(whole, values))), rel=1e-3, abs=1e-3
    )
    for name, limits in describe(joint, annotations=True).items():
        assert describe(total, annotations=True)[name] == pytest.approx(limits, abs=1e-9)


def test_a_sum_fits_as_the_joint_cost_does(four):
    total = pickle.loads(pickle.dumps(sum(with_cross_section([e]) for e in four)))
    found, wanted = (cost.minuit().migrad() for cost in (total, with_cross_section(four)))
    assert found.valid
    for name in ("mass", "log_cross_section", "rn", "livetime"):
        assert abs(found.values[name] - wanted.values[name]) < 0.03 * wanted.errors[name]
        assert found.errors[name] == pytest.approx(wanted.errors[name], rel=0.03)
    profiled = wm.FixedHaloCost(four)
    model = profiled.fitted(wanted.values["mass"])
    assert wanted.values["log_cross_section"] == pytest.approx(
        np.log(model.cross_section), abs=0.01
    )
    assert with_cross_section(four).profile(25)[0] == pytest.approx(
        profiled.profile(25)[0], abs=1e-3
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_the_cross_section_its_interval_and_the_pulls_are_pyhfs(seed):
    assert max(differences(binned_pair(seed)).values()) < 0.03


def test_a_constraint_that_two_likelihoods_share_counts_once(pair):
    def detectors(suffix, part):
        shared = {"exposure_uncertainty": {"livetime": 0.03}}
        return [e.replace(energies=e.events[part::4], name=e.name + suffix, **shared) for e in pair]

    total = wm.LikelihoodCost(detectors("a", 0)) + wm.LikelihoodCost(detectors("b", 1))
    # Each halo takes up a common factor, so the data say nothing about it.
    assert total(30, 1.03) - total(30, 1) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (with_cross_section, {}),
        (wm.ScoreCost, {"profile_nuisances": False}),
        (wm.ScoreCost, {"profile_nuisances": False, "unconstrained": ["rn"], "log": True}),
    ],
)
def test_the_gradient_against_differences(four, kind, options):
    cost = kind(four[:3], **options)
    start = cost.minuit(47)
    point, steps = (
        np.array(start.values) + 0.3 * np.array(start.errors),
        1e-4 * np.diag(start.errors),
    )
    slopes = [(cost(*point + step) - cost(*point - step)) / 2e-4 for step in steps]
    assert cost.has_grad
    np.testing.assert_allclose(cost.grad(*point) * start.errors, slopes, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(
    "kind", [wm.ConditionalCost, wm.LikelihoodCost, with_cross_section, wm.ScoreCost]
)
def test_a_calibration_replaces_our_constraint(pair, kind):
    def detectors(width):
        return [pair[0], pair[1].replace(exposure_uncertainty=width)]

    def calibration(exposure_Ge76):
        return ((exposure_Ge76 - 1) / 0.1) ** 2

    options = {"profile_nuisances": False} if kind is wm.ScoreCost else {}
    wanted = kind(detectors(0.1), **options).minuit(30).migrad()
    freed = kind(detectors(0.04), unconstrained=["exposure_Ge76"])
    found = (calibration + freed).minuit(30).migrad()
    for name in ("mass", "exposure_Ge76"):
        assert abs(found.values[name] - wanted.values[name]) < 0.1 * wanted.errors[name]
        assert found.errors[name] == pytest.approx(wanted.errors[name], rel=0.05)


@pytest.mark.parametrize(("name", "width"), [("rn", 2.5), ("livetime", 0.04), ("source", 0.03)])
def test_the_streams_with_our_constraint_put_back_are_as_before(four, name, width):
    plain, freed = wm.StreamsCost(four[:2]), wm.StreamsCost(four[:2], unconstrained=[name])
    values = freed.nuisances.nominal[0] + width * np.linspace(-2, 2, 41)
    total = freed + NormalConstraint(name, values[20], width)
    # An energy scale gives the cost kinks, at which the fit inside may stop a little early.
    assert -0.1 < min(total(25, value) for value in values) - plain(25) < 0.03


def test_a_parameter_that_one_part_leaves_unconstrained_is_so_in_the_sum(four):
    total = with_cross_section(four[:1], unconstrained="rn") + with_cross_section(four[1:])
    joint = with_cross_section(four, unconstrained=["rn"])
    values = joint.minuit().values.to_dict() | {"rn": 55.0}
    assert total(*at(total, values)) == pytest.approx(joint(*at(joint, values)), abs=1e-8)


def test_the_limits_of_all_parts_hold_in_any_order(pair, four):
    bounded = wm.LikelihoodCost(pair, max_speed=800)
    wanted = Minuit(bounded, mass=50).limits["mass"]
    assert wanted[0] > 1
    for other in (wm.FixedHaloCost(four[1:2]), NormalConstraint("mass", 40, 5)):
        assert (other + bounded).minuit().limits["mass"] == wanted
        assert (bounded + other).minuit().limits["mass"] == wanted
    with pytest.raises(wm.InputError, match="do not overlap"):
        bounded + wm.FixedHaloCost(four[1:2], mass_range=(0.1, 0.5))


def test_a_plain_function_brings_its_own_parameters_and_scale(pair):
    def half(mass, offset=3.0):
        return ((mass - 30 - offset) ** 2 + (offset - 2) ** 2) / 2

    half.errordef = 0.5
    cost = wm.ConditionalCost(pair)
    total = cost + half + NormalConstraint("other", 7, 2)
    assert total(33, 1, 7) == pytest.approx(cost(33) + 5)
    assert total.minuit(31).values.to_dict() == {"mass": 31, "offset": 3, "other": 7}
    assert total.minuit(offset=1).values["offset"] == 1
    with pytest.raises(wm.InputError, match="Did you mean 'offset'"):
        total.minuit(ofset=1)
    for unusable in (lambda *values: 0.0, "mass"):
        with pytest.raises(wm.InputError, match="named after parameters"):
            cost + unusable


def test_sums_without_our_costs_are_left_alone():
    assert type(NormalConstraint("a", 1, 1) + NormalConstraint("b", 1, 1)) is CostSum


def test_what_cannot_be_shared_is_refused_with_a_remedy(four, pair):
    veto, first = NormalConstraint("rn", 20, 2), four[0]
    twin = first.replace(energies=first.events[::2])
    cases = {
        "profile_nuisances=False": (wm.ScoreCost(four[:3]), veto),
        "List it in": (wm.StreamsCost(four[:2]), veto),
        "profile_backgrounds=False": [
            wm.FixedHaloCost([e], profile_backgrounds=True) for e in four[:2]
        ],
        "profile_cross_section=False": (wm.FixedHaloCost(four[:1]), with_cross_section(four[1:])),
        "the same `log`": (wm.MomentCost(pair, log=True), NormalConstraint("mass", 48, 5)),
        "Write yours in log_cross": (with_cross_section([first]), lambda cross_section: 0.0),
        "its own `name`": (wm.FixedHaloCost([first]), wm.FixedHaloCost([twin])),
    }
    for remedy, (one, other) in cases.items():
        with pytest.raises(wm.InputError, match=remedy):
            one + other
        with pytest.raises(wm.InputError, match=remedy):
            other + one
    with pytest.warns(UserWarning, match="counts them twice"):
        wm.FixedHaloCost(four[:2]) + wm.FixedHaloCost(four[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unconstrained": ["radon"]}, "Choose from: livetime, source, rn"),
        ({"unconstrained": ["rn"], "profile_backgrounds": True}, "profile_backgrounds=False"),
        ({"profile_cross_section": False, "shape_only": True}, "follows from the exposures"),
        (
            {"profile_cross_section": False, "profile_backgrounds": True},
            "profile_backgrounds=False",
        ),
    ],
)
def test_bad_options_are_refused(four, options, message):
    with pytest.raises(wm.InputError, match=message):
        wm.FixedHaloCost(four[:1], **options)

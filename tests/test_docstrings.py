"""Every public name says what it takes and what it returns, and its example runs."""

import doctest
import functools
import inspect
import operator
import re

import numpy as np
import pytest

import wimpmass as wm

PUBLIC = [name for name in wm.__all__ if callable(getattr(wm, name))]
MAIN = [
    *("Experiment", "Background", "Bins", "SpinIndependent", "make_halo", "recoil_spectrum"),
    *("fit", "reconstruct", "simulate", "study", "forecast", "load_analysis", "read_events"),
]
METHODS = [
    *("Experiment.replace", "Halo.eta", "Halo.moment", "Interaction.weights", "ScoreCost.minuit"),
    *("Result.accepted", "Result.interval", "Result.p_value", "Result.plot", "LikelihoodCost.eta"),
]


def section(text, title):
    """The indented lines below "Title:"."""
    return "".join(re.findall(rf"^{title}:\n((?:(?: .*)?\n)*)", text + "\n", re.M))


def described(text):
    """The names that start an entry under Args or Attributes, as in "q_min, q_max: the window"."""
    entries = section(text, "Args") + section(text, "Attributes")
    return set(re.findall(r"\w+", " ".join(re.findall(r"^ {4}\**(\w[\w, ]*): +\S", entries, re.M))))


def arguments(function):
    names = inspect.signature(function).parameters
    return [name for name in names if name not in ("self", "cls") and name[0] != "_"]


def members(kind):
    """The public methods and properties that this package gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("wimpmass")]
    kinds = (property, functools.cached_property, classmethod, staticmethod)
    return {
        name: getattr(kind, name)
        for base in ours
        for name, value in vars(base).items()
        if name[0] != "_" and (inspect.isfunction(value) or isinstance(value, kinds))
    }


def lacks(public):
    text = inspect.cleandoc(public.__doc__ or "")
    missing = [] if text else ["a docstring"]
    if inspect.isfunction(public) or inspect.isfunction(public.__init__):
        missing += [f"Args: {name}" for name in arguments(public) if name not in described(text)]
    if inspect.isfunction(public):
        returns_nothing = inspect.get_annotations(public)["return"] == "None"
        return missing + ([] if returns_nothing or section(text, "Returns") else ["Returns:"])
    bare = [name for name, member in members(public).items() if not inspect.getdoc(member)]
    return missing + [f"a docstring of {name}" for name in bare]


def examples(name):
    public = getattr(wm, name)
    owners = {name: public, **(members(public) if inspect.isclass(public) else {})}
    found = (
        doctest.DocTestParser().get_doctest(one.__doc__ or "", {"wm": wm, "np": np}, label, None, 0)
        for label, one in owners.items()
    )
    return [test for test in found if test.examples]


@pytest.mark.parametrize("name", PUBLIC + METHODS)
def test_the_docstring_names_the_arguments_and_the_result(name):
    missing = lacks(operator.attrgetter(name)(wm))
    assert not missing, f"wm.{name} lacks {'; '.join(missing)}"


def test_an_incomplete_docstring_is_noticed():
    def speed(energy, mass, *, nucleus) -> float:
        """The speed for a mass.

        Args:
            energy, nucleus: in keV, and
                mass: a wrapped line, which is no entry.
        """

    assert lacks(speed) == ["Args: mass", "Returns:"]


@pytest.mark.parametrize("name", MAIN)
def test_the_main_names_have_an_example(name):
    assert ">>>" in section(inspect.getdoc(getattr(wm, name)), "Example")


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name)])
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert sum(runner.run(test).failed for test in examples(name)) == 0

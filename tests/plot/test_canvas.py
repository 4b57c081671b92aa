"""The conventions that all figures share."""

from functools import cache

import matplotlib.style
import numpy as np
import pytest
from drawn import JOURNAL, arrowheads, covered_pixels, labels, meanings, tick_faults
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from scipy.spatial.distance import pdist

from wimpmass.plot import canvas, lettering
from wimpmass.plot.lettering import lettered

NO_COLOURS = {"axes.prop_cycle": "cycler(ls=['-', ':'])"}


@pytest.mark.parametrize(
    "style",
    [
        "default",
        "dark_background",
        "grayscale",
        JOURNAL,
        NO_COLOURS,
    ],
)
def test_each_thing_keeps_a_colour_of_its_own_throughout_a_figure(style):
    with matplotlib.style.context(style):
        left, right = (part.subplots() for part in Figure().subfigures(1, 2))
        given = [canvas.colour(left, "background", str(number)) for number in range(12)]
        assert canvas.colour(right, "background", "7") == given[7]
        given += [canvas.colour(right, "detector", "7"), canvas.ink(), left.get_facecolor()]
    assert len(set(map(to_hex, given))) == 15


def test_the_checks_of_a_figure_can_fail():
    figure = Figure()
    for axes, name in zip(figure.subplots(1, 2), ("Xe", "score"), strict=True):
        axes.plot([30, 105], [0, 1], label=name)
        axes.legend(loc="center")
    axes.set(xscale="log", xticks=[30, 45, 105])
    assert meanings(figure) == {to_hex("C0"): {"Xe", "score"}}
    assert covered_pixels(figure) > 0
    assert tick_faults(axes.xaxis)


@pytest.mark.parametrize(
    ("fill", "headroom", "inside", "taller"),
    [(False, True, True, False), (True, True, True, True), (True, False, False, False)],
)
def test_a_legend_takes_a_corner_then_headroom_then_the_top(fill, headroom, inside, taller):
    axes = Figure(layout="constrained").subplots()
    artist = axes.fill_between([0, 1], 1) if fill else axes.errorbar([0.9], [0.3], 0.7)
    axes.set(xlim=(0, 1), ylim=(0, 1), title="Title")
    canvas.legend(axes, {"_$a": artist, "b": artist}, headroom=headroom)
    canvas.finish(axes.figure)
    assert labels(axes) == ["_$a", "b"]
    assert covered_pixels(axes.figure) == 0
    assert axes.bbox.overlaps(axes.get_legend().get_window_extent()) == inside
    assert (axes.get_ylim()[1] > 1) == taller


@settings(max_examples=20)
@given(st.floats(-48, 5), st.floats(-2.5, 1.1), st.sampled_from("xy"))
def test_logarithmic_ticks_are_round_and_apart_over_any_range(start, log_decades, which):
    axes = Figure(figsize=(4, 3)).subplots()
    canvas.log_axis(axes, which)
    axes.set(**{f"{which}lim": 10.0 ** np.array([start, start + 10**log_decades])})
    axis = getattr(axes, f"{which}axis")
    axis.get_majorticklabels()
    assert tick_faults(axis) == []


def test_open_ends_are_arrows_and_closed_ones_are_not():
    axes = Figure().subplots()
    axes.set(xscale="log", xlim=(1, 100))
    bars = canvas.intervals(
        axes, [1, 2, 3, 4], [0, 5, 5, np.nan], [9, np.inf, 9, 9], "k", along="x"
    )
    assert arrowheads(axes, "<")[:, 1].tolist() == [1]
    assert arrowheads(axes, ">")[:, 1].tolist() == [2]
    assert len(bars.get_segments()) == 3
    assert bars.get_segments()[2].tolist() == [[5, 3], [9, 3]]


def test_symbols_are_set_as_mathematics_and_users_text_never_is():
    assert lettered("χ² [10⁻³ s]")["text"] == r"${\chi }^{2}$ [10$^{-3}$ s]"
    assert lettered("σ $x^$") == {"text": "σ $x^$", "parse_math": False, "usetex": False}
    with matplotlib.rc_context({"text.usetex": True}):
        assert lettered("Coverage [%]")["text"] == r"Coverage [\%]"


@given(st.text("aσχ²⁻³₁ₙ−×% \n$^_\\{", max_size=8))
def test_any_text_can_be_drawn(text):
    drawn = Figure().text(0, 0, "")
    drawn.set(**lettered(text))
    assert drawn.get_window_extent().width > 0 or not text.strip()


# Linear RGB, roughly as seen with normal vision, without red cones, and without green cones.
VISIONS = [
    np.eye(3),
    np.array([[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]]),
    np.array([[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]]),
]


@pytest.mark.parametrize("vision", VISIONS)
def test_the_first_colours_differ_also_for_colour_blind_readers(vision):
    axes = Figure().subplots()
    colours = np.array([canvas.colour(axes, "fit", str(number)) for number in range(5)])
    seen = (colours**2.2 @ vision.T).clip(0, 1) ** (1 / 2.2)
    assert pdist(seen).min() > 0.2


@pytest.fixture
def _with_matplotlibs_own_fonts(monkeypatch):
    own = [font for font in fontManager.ttflist if matplotlib.get_data_path() in font.fname]
    monkeypatch.setattr(fontManager, "ttflist", own)
    monkeypatch.setattr(lettering, "_families_with", cache(lettering._families_with.__wrapped__))


@pytest.mark.usefixtures("_with_matplotlibs_own_fonts")
def test_another_script_takes_a_font_that_has_it_or_else_is_warned_of_once(caplog):
    text = Figure().text(0, 0, "")
    text.set(**lettered("Xe の"))
    text.get_window_extent()  # matplotlib warns of a missing glyph, which fails the test
    assert text.get_fontfamily() == ["sans-serif", "STIXGeneral"]
    assert not caplog.messages
    for _ in range(2):
        lettered("锗 detector")
    (message,) = caplog.messages
    assert "'锗', so the plot shows boxes" in message

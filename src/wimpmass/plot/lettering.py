"""Labels, written as plain Unicode and set in the style's fonts. Users' text stays text."""

from __future__ import annotations

import contextlib
import functools
import logging
import re
import textwrap
import unicodedata
from typing import Any

from wimpmass._util.tables import printable

_LONGEST = 90  # characters of a title or a legend's entry
_TITLE_LINE = 40
# Many journals' fonts lack these, and LaTeX refuses them, so they are set as mathematics.
_SYMBOLS = {"−": "-", "×": r"\times ", "±": r"\pm ", "≥": r"\geq ", "≤": r"\leq ", "∞": r"\infty "}
_SYMBOLS |= {g: f"\\{unicodedata.name(g).split()[-1].lower()} " for g in "αβγδηκμνρστχ"}
_SYMBOLS |= {"Δ": r"\Delta ", "·": r"\cdot "}
_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "₀₁₂₃₄₅₆₇₈₉ₙₚ"
_MATHEMATICS = re.compile(f"[{_RAISED}]+|[{_LOWERED}]+|[{''.join(_SYMBOLS)}]")
_HARMLESS = re.compile(r"[A-Za-z0-9 \n.,:;()\[\]/+=%'–-]*")


def _as_mathematics(found: re.Match[str]) -> str:
    if found[0] in _SYMBOLS:
        return f"${{{_SYMBOLS[found[0]]}}}$"
    script = unicodedata.normalize("NFKC", found[0]).replace("−", "-")
    return f"${'^' if found[0][0] in _RAISED else '_'}{{{script}}}$"


def lettered(text: str) -> dict[str, Any]:
    """The properties of a matplotlib Text that shows this text, whatever characters it holds."""
    import matplotlib

    if not _HARMLESS.fullmatch(_MATHEMATICS.sub("", text)):
        text = printable(text)
        return {"text": text, "parse_math": False, "usetex": False} | _font_for(text)
    usetex = matplotlib.rcParams["text.usetex"]
    text = _MATHEMATICS.sub(_as_mathematics, text).replace("$$", "")
    return {"text": text.replace("%", r"\%") if usetex else text, "parse_math": True}


def _font_for(text: str) -> dict[str, Any]:
    """The style's fonts followed by installed ones, if the text needs those. Else no property."""
    import matplotlib
    from matplotlib.font_manager import FontProperties, findfont

    if text.isascii():
        return {}
    families = matplotlib.rcParams["font.family"]
    for family in families:
        text = _lacking_in(findfont(FontProperties(family=[family])), text)
    others = _families_with(text) if text else ()
    return {"fontfamily": [*families, *others]} if others else {}


def _lacking_in(font_file: str, text: str) -> str:
    from matplotlib.font_manager import get_font

    known = get_font(font_file).get_charmap()
    return "".join(c for c in text if ord(c) not in known and not c.isspace())


@functools.cache
def _families_with(characters: str) -> tuple[str, ...]:
    """Installed fonts that have these characters between them. It warns of any that none has."""
    from matplotlib.font_manager import fontManager

    families = []
    for font in sorted(fontManager.ttflist, key=lambda font: (font.weight != 400, font.name)):
        # "Last Resort" has a box for every character.
        if characters and font.style == "normal" and not font.name.startswith("Last Resort"):
            with contextlib.suppress(OSError, RuntimeError):  # removed since matplotlib listed it
                if (lacking := _lacking_in(font.fname, characters)) != characters:
                    families.append(font.name)
                    characters = lacking
    if characters:
        logging.getLogger("wimpmass").warning(
            "No font that matplotlib knows has %r, so the plot shows boxes. Use another name, or "
            "install a font (Noto has most scripts) and delete matplotlib's fontlist-*.json.",
            characters,
        )
    return tuple(families)


def wrapped(text: str, line: int) -> str:
    """The text in short lines. A very long one loses its middle."""
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}...{text[-_LONGEST // 3 :]}"
    parts = printable(text).split("\n")
    return "\n".join(textwrap.fill(part, line, break_on_hyphens=False) for part in parts)


def label_axes(
    axes: Any, *, title: str | None = None, x: str | None = None, y: str | None = None
) -> None:
    """Set those of the title and the axes' labels that are given."""
    if title is not None:
        axes.set_title("").set(**lettered(wrapped(title, _TITLE_LINE)))
    for axis, text in ((axes.xaxis, x), (axes.yaxis, y)):
        if text is not None:
            axis.set_label_text("").set(**lettered(text))

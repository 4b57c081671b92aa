"""Labels, written as plain Unicode and set in the style's fonts. Users' text stays text."""

from __future__ import annotations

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
        return {"text": printable(text), "parse_math": False, "usetex": False}
    usetex = matplotlib.rcParams["text.usetex"]
    text = _MATHEMATICS.sub(_as_mathematics, text).replace("$$", "")
    return {"text": text.replace("%", r"\%") if usetex else text, "parse_math": True}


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

"""Symbols spelled out in ASCII, for streams that cannot encode them."""

from __future__ import annotations

import re
import sys
import unicodedata
from typing import Any

_SYMBOLS = str.maketrans(
    dict.fromkeys("–—−‐─", "-")
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("·⋅", " ")
    | {"±": "+/-", "×": "x", "∞": "inf", "≥": ">=", "≤": "<=", "≈": "~", "≠": "!="}
    | {"←": "<-", "→": "->", "⟨": "<", "⟩": ">", "…": "..."}
)
_POWER = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ]+")
_GREEK = re.compile(r"(?P<before>[^\W_])?(?P<letter>[Α-ΡΣ-Ωα-ω])(?=(?P<after>[^\W_])?)")


def _name(match: re.Match[str]) -> str:
    name = unicodedata.name(match["letter"]).split()[-1].replace("LAMDA", "LAMBDA")
    name = name.title() if match["letter"].isupper() else name.lower()
    return " ".join(filter(None, (match["before"], name))) + " " * bool(match["after"])


def _can_encode(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeError:
        return False
    return True


def _nearest(character: str, encoding: str) -> str:
    """The character, or else its letter without accents, or else its escape."""
    bare = "".join(
        c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)
    )
    found = (form for form in (character, bare) if _can_encode(form, encoding))
    return next(found, ascii(character)[1:-1])


def spelled(text: str, encoding: str = "ascii") -> str:
    """With "1 sigma" for "1σ", "cm^2" for "cm²" and so on. Letters that can be encoded stay."""
    text = _POWER.sub(lambda power: "^" + unicodedata.normalize("NFKC", power[0]), text)
    text = re.sub(r"√(\w+|\([^()]*\))?", lambda root: f"sqrt({(root[1] or '').strip('()')})", text)
    text = _GREEK.sub(_name, text).translate(_SYMBOLS)
    return "".join(_nearest(character, encoding) for character in text)


def encodable(text: str, stream: Any = None) -> str:
    """The text as the stream, by default standard output, can show it."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text if _can_encode("σ²⟨", encoding) else spelled(text, encoding)

"""Formulas as people type them, in the one spelling that the parser knows."""

import re
from collections.abc import Collection

_SYMBOLS = {"^": "**", "−": "-", "π": "pi", "·": "*", "⋅": "*", "×": "*", "≤": "<=", "≥": ">="}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_SYNONYMS = {
    "ln": "log",
    "power": "pow",
    "fabs": "abs",
    "maximum": "max",
    "minimum": "min",
    "sgn": "sign",
}
_SYNONYMS |= {"laplacian": "laplace"}
# A common parameter, which Python's parser would not take for a name.
_KEYWORD = "lambda"
_ESCAPED = "_lambda"


def respelt(text: str, tables: Collection[str] = ()) -> str:
    """Return the formula in Python's syntax.

    Only functions and π lose their case: D and E do not mean d and e.

    The names of the user's `tables` stay as they are.
    """

    def called(name: re.Match[str]) -> str:
        return name[0] if name[0] in tables else _function_name(name[0])

    text = re.sub("⁻?[⁰¹²³⁴-⁹]+", lambda power: f"^({power[0].translate(_SUPERSCRIPTS)})", text)
    # MATLAB's .* and ./
    text = re.sub(r"\.([*/^])", r"\1", text.translate(str.maketrans(_SYMBOLS)))
    # Which also gives them the precedence that is meant.
    text = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", text))
    text = re.sub(r"(?<![\w.])(np|numpy|math|torch)\.", "", text)
    text = re.sub(r"\b(Pi|PI)\b", "pi", text)
    text = re.sub(rf"\b{_KEYWORD}\b(?!.*:)", _ESCAPED, text)
    return " ".join(re.sub(r"\b[A-Za-z]\w*(?=\s*\()", called, text).split())


def unescaped(name: str) -> str:
    return _KEYWORD if name == _ESCAPED else name


def readable(text: str) -> str:
    """Return a formula in Python's syntax as a message shows it."""
    return text.replace(_ESCAPED, _KEYWORD).replace(" ** ", "^").replace(" * ", "*")


def _function_name(written: str) -> str:
    """Return the one spelling of a function's name."""
    name = re.sub("^arc", "a", written.lower())
    return _SYNONYMS.get(name, name)

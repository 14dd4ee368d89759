"""Numbers as people type them after a flag: 1e6, 2^20, 64,128, 0..9 and 2^6..2^14."""

import argparse
import contextlib
import re
from fractions import Fraction
from typing import Any

from oga_ray.settings import MAX_RUNS

_POWER = re.compile(r"(?P<base>[0-9]{1,6})(?:\^|\*\*)(?P<exponent>[+-]?[0-9]{1,2})")
_DECADE = re.compile(r"1e(?P<exponent>[+-]?[0-9]{1,2})", re.IGNORECASE)
_DECIMAL = re.compile(
    r"[+-]?(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:e[+-]?[0-9]{1,2})?", re.IGNORECASE
)


def values_in(word: str, kind: type) -> list[Any]:
    """Return the values that one word of the command line stands for."""
    if kind is str:
        return [part for part in word.split(",") if part] or [word]
    with contextlib.suppress(ValueError):
        return [kind(word)]
    parts = [part.strip() for part in word.split(",") if part.strip()]
    if not parts or any(re.fullmatch("0[0-9]+", part) for part in parts):
        raise argparse.ArgumentTypeError(
            f"in {word!r}, a comma separates two values: write 1024 or 0.05 without one"
        )
    numbers = [
        number
        for part in parts
        for number in (_range(part, kind) if ".." in part else [_number(part, kind)])
    ]
    if kind is int and (broken := [number for number in numbers if number.denominator > 1]):
        raise argparse.ArgumentTypeError(f"{float(broken[0]):g} is no whole number")
    return list(map(kind, numbers))


def _power(text: str) -> tuple[int, int] | None:
    if match := _POWER.fullmatch(text):
        return (int(match["base"]), int(match["exponent"])) if int(match["base"]) else None
    match = _DECADE.fullmatch(text)
    return (10, int(match["exponent"])) if match else None


def _number(text: str, kind: type) -> Fraction:
    power = _power(text)
    if power and abs(number := Fraction(power[0]) ** power[1]) < 1e300:
        return number
    if not _DECIMAL.fullmatch(text):
        raise argparse.ArgumentTypeError(
            f"invalid {kind.__name__} value {text!r}: "
            "write 1024, 1e6, 2^20, 64,128, 0..9 or 2^6..2^14"
        )
    return Fraction(text)


def _range(text: str, kind: type) -> list[Fraction]:
    """Expand a range, with both its ends.

    Between two powers of one base it has the powers, and otherwise the whole numbers.
    """
    ends = text.split("..", 1)
    first, last = (_number(end, kind) for end in ends)
    powers = [_power(end) for end in ends]
    if powers[0] and powers[1] and powers[0][0] == powers[1][0]:
        exponents = sorted((powers[0][1], powers[1][1]))
        return [
            Fraction(powers[0][0]) ** exponent for exponent in range(exponents[0], exponents[1] + 1)
        ]
    if any(powers) or first.denominator > 1 or last.denominator > 1 or first > last:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no range: write 0..9, 2^6..2^14 or 1e-6..1e-2"
        )
    if last - first >= MAX_RUNS:
        raise argparse.ArgumentTypeError(
            f"{text} has more values than the {MAX_RUNS:,} runs that a sweep may have"
        )
    return list(map(Fraction, range(int(first), int(last) + 1)))

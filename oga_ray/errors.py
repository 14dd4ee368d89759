"""What the package raises and warns with."""

import difflib
import importlib.util
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause."""


class CombinationError(InputError):
    """Values that are fine alone and meaningless together. A sweep skips these."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than it looks."""


def is_installed(module: str) -> bool:
    """Return whether a package can be imported. This does not import it."""
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def require(module: str, purpose: str, package: str) -> None:
    """Raise an InputError that names the package to install, if a module that only this purpose
    needs is missing.
    """
    if not is_installed(module):
        raise InputError(
            f"{purpose} needs a package that is not installed: pip install '{package}'"
        )


def unknown(what: str, name: object, choices: Iterable[str]) -> str:
    """Return the message for a name that is not among `choices`, with the nearest one."""
    choices = list(choices)
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        advice = f"did you mean {by_lower[nearest[0]]!r}?"
    else:
        advice = f"choose from {', '.join(choices)}"
    return f"unknown {what} {name!r}: {advice}"

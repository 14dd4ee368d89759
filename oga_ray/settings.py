"""The settings of one run. Each is a keyword of `solve`, a flag, a sweep axis and a
Parquet column.
"""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any

from oga_ray.errors import CombinationError, InputError, unknown

# The highest power of a ReLU. Line sums tilt a parallel neuron by 2⁻⁶⁰, and its powers must stay
# well within a float.
MAX_DEGREE = 10
MAX_NEURONS = 1 << 15  # The most neurons of a network. The span's factor then takes 8.6 GB.
# The most runs in one sweep. Planning them takes a minute, and each is stored in three files.
MAX_RUNS = 200_000
SMOOTH_ACTIVATIONS = ("tanh", "sigmoid", "sin")
RELU_DICTIONARIES = ("angles", "grid", "sphere", "joint-sphere", "aligned")
SMOOTH_DICTIONARIES = ("normal", "uniform")
METHODS = ("oga", "fixed-size", "random-features", "relaxed", "pure", "auto")
PRESETS = ("accurate", "auto")
AUTO_TOLERANCE = 1e-4  # The tolerance of `auto` if the user gives none.
SELECTIONS = ("largest", "gain")

# What a run reports at each checkpoint.
HISTORY_COLUMNS = {
    "n": int,
    **dict.fromkeys(
        ("estimated_error", "l2_error", "h1_error", "seconds", "h1_axis_sum", "indicator"), float
    ),
    **dict.fromkeys(("energy", "quadrature_gap", "achieved_gamma"), float),
    "points": int,
    "centred_error": float,
}


def _setting(kind: type, text: str, default: object = MISSING, **limits: object) -> Any:
    return field(default=default, metadata={"kind": kind, "help": text, **limits})


@dataclass(frozen=True)
class Settings:
    """The settings of one run.

    A default is part of the stored format: a run's id leaves out the settings that have theirs.
    """

    neurons: int = _setting(
        int, "size of the network, or its cap with a tolerance", least=1, most=MAX_NEURONS
    )
    activation: str = _setting(str, "relu0, relu1, relu2, ..., tanh, sigmoid or sin", "relu3")
    dictionary: str = _setting(
        str,
        (
            "angles, grid, sphere, joint-sphere or aligned for ReLU; "
            "normal or uniform for the others; adaptive for all"
        ),
        "auto",
        choices=("auto", *RELU_DICTIONARIES, *SMOOTH_DICTIONARIES, "adaptive"),
    )
    dict_size: int = _setting(int, "candidates per step", 256, least=1, most=1 << 32)
    scale: float = _setting(
        float, "width of the normal and uniform dictionaries", 0.4, above=0, most=1e6
    )
    method: str = _setting(str, ", ".join(METHODS), "oga", choices=METHODS)
    selection: str = _setting(
        str, "largest inner product, or gain in energy", "largest", choices=SELECTIONS
    )
    polish: int = _setting(int, "iterations that optimise all inner weights", 0, least=0)
    tolerance: float | None = _setting(
        float,
        (
            "stop at this L2 error: a fit's own, or an equation's estimate; "
            "for auto, the centred error"
        ),
        None,
        above=0,
    )
    quadrature: str = _setting(str, "gauss:CELLSxPOINTS, sobol:POINTS or auto", "auto")
    seed: int = _setting(int, "seed of the random dictionaries", 0, least=0, most=2**63 - 1)
    gamma: float = _setting(
        float, "take the first candidate within this factor of the best", 1.0, above=0, most=1
    )
    newton_steps: int = _setting(
        int, "damped Newton steps on the best fifth of the candidates", 0, least=0
    )
    reference_size: int = _setting(
        int, "measure the achieved gamma against this many candidates", 0, least=0
    )
    cycles: int = _setting(int, "fixed-size: how often each neuron is replaced", 2, least=1)
    shrinkage: float = _setting(
        float, "pure: the fraction of the best step that is taken", 1.0, above=0, most=1
    )
    radius: float | None = _setting(
        float, "relaxed: bound on the sum of |coefficients|", None, above=0
    )
    form: str = _setting(
        str, "weak, residual or auto", "weak", choices=("auto", "weak", "residual")
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            object.__setattr__(self, setting.name, clean(setting.name, getattr(self, setting.name)))
        if self.dictionary == "auto":
            object.__setattr__(self, "dictionary", "normal" if self.degree is None else "angles")
        if self.form == "auto":
            object.__setattr__(self, "form", "weak")

    @property
    def degree(self) -> int | None:
        return relu_degree(self.activation)

    def essential(self) -> "Settings":
        """Return these settings, with every one that cannot affect the result at its default."""
        unused = {
            "scale": self.dictionary not in SMOOTH_DICTIONARIES,
            "seed": self.dictionary == "grid" and not self.reference_size,
            "dict_size": self.method == "random-features",
            "cycles": self.method != "fixed-size",
            "shrinkage": self.method != "pure",
            "radius": self.method != "relaxed",
        }
        return replace(
            self, **{name: DEFAULTS[name] for name, is_unused in unused.items() if is_unused}
        )

    def check_combination(self) -> None:
        family = *(SMOOTH_DICTIONARIES if self.degree is None else RELU_DICTIONARIES), "adaptive"
        is_residual = self.form == "residual"
        searches = self.gamma < 1 or self.newton_steps or self.reference_size
        conflicts = {
            f"{self.activation} needs one of the dictionaries {', '.join(family)}": self.dictionary
            not in family,
            f"{self.method} needs a random dictionary, not grid": (
                self.dictionary == "grid" and self.method in ("fixed-size", "random-features")
            ),
            (
                "random-features selects nothing, so gamma, "
                "newton_steps and reference_size do not apply"
            ): (self.method == "random-features" and searches),
            "selection gain needs the method oga": self.selection == "gain"
            and self.method != "oga",
            "polish needs the method oga": self.polish and self.method != "oga",
            "fixed-size has no use for a tolerance": self.tolerance and self.method == "fixed-size",
            "gamma below 1 goes with neither selection gain nor newton_steps": (
                self.gamma < 1 and (self.selection == "gain" or self.newton_steps)
            ),
            f"{self.method} lowers an energy, so it needs the weak form": (
                is_residual and self.method in ("relaxed", "pure")
            ),
            "newton_steps needs the weak form: in the residual form, use polish": is_residual
            and self.newton_steps,
            "the residual form takes the quadrature sobol:POINTS or auto": (
                is_residual and self.quadrature.startswith("gauss")
            ),
            (
                "fixed-size and random-features start from random neurons, "
                "so they take no adaptive dictionary"
            ): (self.dictionary == "adaptive" and self.method in ("fixed-size", "random-features")),
            "relu0 has no derivative, which polish and newton_steps need": (
                self.degree == 0 and (self.polish or self.newton_steps)
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise CombinationError(message)


RULES = {setting.name: setting.metadata for setting in fields(Settings)}
# What a user can set. A preset is no setting: it stands for some, and they are what is stored.
_PRESET = (
    "auto: whatever reaches the tolerance; accurate: "
    "our best settings for a plain network of this size"
)
CHOICES = RULES | {"preset": _setting(str, _PRESET, choices=PRESETS).metadata}
DEFAULTS = {
    setting.name: setting.default for setting in fields(Settings) if setting.default is not MISSING
}


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that were given to a function which has each as a keyword, so that
    editors show them.
    """
    return {name: arguments[name] for name in CHOICES if arguments[name] is not None}


def relu_degree(activation: str) -> int | None:
    """Return k for ReLU^k, and None for the smooth activations."""
    return None if activation in SMOOTH_ACTIVATIONS else int(activation.removeprefix("relu"))


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise InputError(f"{name} must be {bound}, not {value}")
    return int(value)


def clean(name: str, value: Any) -> Any:
    """Return the value of one setting in its canonical form, or raise an InputError."""
    if name not in CHOICES:
        raise InputError(unknown("setting", name, CHOICES))
    rule = CHOICES[name]
    if value is None and (name == "preset" or DEFAULTS.get(name, MISSING) is None):
        return None
    if rule["kind"] is int:
        return whole_number(name, value, rule["least"], rule.get("most", 2**62))
    if rule["kind"] is float:
        most = rule.get("most", math.inf)
        is_number = (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )
        if not (is_number and rule["above"] < value <= most):
            bound = "" if math.isinf(most) else f" and at most {most:g}"
            raise InputError(f"{name} must be a number above {rule['above']}{bound}, not {value!r}")
        return float(value)
    text = str(value).strip().lower()
    if name == "activation":
        return _clean_activation(text)
    if name == "quadrature":
        return text if text == "auto" else str(Rule.parse(text))
    if text not in rule["choices"]:
        raise InputError(unknown(name, value, rule["choices"]))
    return text


def _clean_activation(text: str) -> str:
    if text == "relu":
        text = "relu1"
    if text not in (*SMOOTH_ACTIVATIONS, *(f"relu{degree}" for degree in range(MAX_DEGREE + 1))):
        raise InputError(
            f"unknown activation {text!r}: "
            f"choose from relu0 to relu{MAX_DEGREE}, tanh, sigmoid, sin"
        )
    return text


@dataclass(frozen=True)
class Rule:
    """A quadrature rule: `points` Gauss points in each of `cells` cells per axis, or `points` Sobol
    points.
    """

    points: int
    cells: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Rule":
        if match := re.fullmatch(r"gauss:(\d{1,15})x(\d{1,15})", text):
            points = whole_number("the Gauss points per cell", int(match[2]), 1, 64)
            return cls(points, whole_number("the number of Gauss cells", int(match[1]), 1))
        if match := re.fullmatch(r"sobol:(\d{1,15})", text):
            return cls(whole_number("the number of Sobol points", int(match[1]), 1))
        raise InputError(
            f"quadrature must be gauss:CELLSxPOINTS, sobol:POINTS or auto, not {text!r}"
        )

    def __str__(self) -> str:
        return f"gauss:{self.cells}x{self.points}" if self.cells else f"sobol:{self.points}"

    def count(self, dim: int) -> int:
        return (self.cells * self.points) ** dim if self.cells else self.points

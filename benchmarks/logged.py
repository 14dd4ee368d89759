"""Transients under a logged load. The references integrate each linear piece of the log exactly."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.auto_cases import Case
from benchmarks.references import Array

HOUR = 3600.0
# Of concrete, in SI units.
THICKNESS = 0.3
CONDUCTIVITY = 1.4
CAPACITY = 2e6
# The coefficients of heat transfer.
OUTSIDE = 25.0
INSIDE = 8.0
CELLS = 300


def weather(hours: int) -> pd.DataFrame:
    """Return hourly readings of the air, with its seasons and days, and a noise of 1 K."""
    t = HOUR * np.arange(hours + 1)
    noise = np.random.default_rng(0).standard_normal(len(t))
    return pd.DataFrame(
        {"t": t, "air": 10 - 10 * np.cos(t / 5e6) + 5 * np.sin(2 * np.pi * t / 86400) + noise}
    )


def wall(hours: int) -> Case:
    """Return a wall between the weather and a room at 20 °C. The reference takes the modes of
    finite volumes.
    """
    readings = weather(hours)
    air = readings.air.to_numpy()
    width = THICKNESS / CELLS
    conductances = np.full(CELLS + 1, CONDUCTIVITY / width)
    conductances[[0, -1]] = 1 / (width / 2 / CONDUCTIVITY + 1 / np.array([OUTSIDE, INSIDE]))
    conductances /= CAPACITY * width
    between = np.diag(conductances[1:-1], 1)
    rates, modes = np.linalg.eigh(
        np.diag(conductances[:-1] + conductances[1:]) - between - between.T
    )

    def after(amplitudes: Array, hour: int, seconds: float) -> Array:
        gained = -np.expm1(-rates * seconds) / rates
        of_air = (
            air[hour] * gained + (air[hour + 1] - air[hour]) / HOUR * (seconds - gained) / rates
        )
        loads = modes[0] * conductances[0] * of_air + modes[-1] * conductances[-1] * 20 * gained
        return amplitudes * np.exp(-rates * seconds) + loads

    hourly = [modes.T @ np.full(CELLS, 15.0)]
    for hour in range(hours - 1):
        hourly.append(after(hourly[-1], hour, HOUR))

    def truth(x: Array, t: float) -> Array:
        hour = min(int(t // HOUR), hours - 1)
        return np.interp(
            x[:, 0],
            (np.arange(CELLS) + 0.5) * width,
            modes @ after(hourly[hour], hour, t - hour * HOUR),
        )

    boundary = {
        "x_min": {"type": "robin", "coefficient": OUTSIDE, "value": f"{OUTSIDE}*air(t)"},
        "x_max": {"type": "robin", "coefficient": INSIDE, "value": INSIDE * 20},
    }
    statement = {
        "domain": [[0, THICKNESS]],
        "time": [0, hours * HOUR],
        "data": {"air": readings},
        "initial": 15,
    }
    return Case(
        statement | {"capacity": CAPACITY, "diffusion": CONDUCTIVITY, "boundary": boundary}, truth
    )


def heated_body(power: Array) -> Case:
    """Return a body that cools within an hour, and is heated by a power that is logged every
    second, in K/s.
    """
    t = np.arange(len(power), dtype=float)
    decay = np.exp(-1 / HOUR)
    of_next = HOUR * (1 + HOUR * np.expm1(-1 / HOUR))
    gains = of_next * power[1:] + (-HOUR * np.expm1(-1 / HOUR) - of_next) * power[:-1]
    u = 20 + lfilter([1], [1, -decay], np.append(0, gains))
    statement = {
        "time": [0, t[-1]],
        "data": {"power": pd.DataFrame({"t": t, "power": power})},
        "initial": 20,
    }
    statement["residual"] = f"u_t + (u - 20)/{HOUR} - power(t)"
    return Case(statement, lambda x, time: np.full(len(x), np.interp(time, t, u)))


def burst(seconds: int) -> Case:
    """Return a steady load, with two seconds of high power in the middle."""
    power = np.full(seconds + 1, 10 / HOUR)
    power[seconds // 2 : seconds // 2 + 2] = 8.25
    return heated_body(power)

"""The formula of docs/results.md for the stored rows of local neurons."""

import numpy as np

ACTIVATIONS = {"sin": np.sin, "log": np.log, "1/sqrt": lambda z: z**-0.5}


def amplitudes(row, t):
    if row.polynomials is None:
        return row.amplitude
    step = np.searchsorted(row.times[1:-1], t)
    place = 2 * (t - row.times[step]) / np.diff(row.times)[step] - 1
    coefficients = row.polynomials.reshape(len(row.times) - 1, -1)[step]
    return np.polynomial.legendre.legval(place, coefficients.T, tensor=False)


def by_the_manual(rows, x, subdomain=0):
    total = 0
    for row in rows.itertuples():
        y = x - row.centre
        power = {"sigmoid/sqrt(t)": 0.5, "sigmoid/t": 1}.get(row.activation, 0)
        y = y if row.velocity is None else y - row.velocity * y[:, -1:]
        z = row.bias + (y @ row.weights + y**2 @ row.curvature) / y[:, -1].clip(1e-100) ** power
        counts = ~(x[:, -1] <= row.window_start) & ~(x[:, -1] > row.window_end)
        counts &= np.isnan(row.subdomain) | (row.subdomain == subdomain)
        total += (
            amplitudes(row, x[:, -1])
            * counts
            * ACTIVATIONS.get(row.activation, lambda z: (1 + np.tanh(z / 2)) / 2)(z)
        )
    return total

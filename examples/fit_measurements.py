"""Fit noisy samples in a DataFrame. The reported error is on a fifth of them that is held out."""

import numpy as np
import pandas as pd

import oga_ray as oga

generator = np.random.default_rng(0)
table = pd.DataFrame(
    {"depth": generator.uniform(0, 300, 20_000), "day": generator.uniform(0, 365, 20_000)}
)
table["temperature"] = 8 + 10 * np.exp(-table.depth / 80) * np.cos(2 * np.pi * table.day / 365)
table["temperature"] += generator.normal(0, 0.01, len(table))

result = oga.solve(oga.Problem.from_samples(table, "temperature"), neurons=96)
print(result.history[["n", "l2_error"]].tail(3))
print(result.network([[40.0, 180.0]]))

"""The time that a large table takes to read, beside pandas."""

import tempfile
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import oga_ray as oga

ROWS = 10**6


def reading(device: torch.device) -> Iterator[str]:
    """Time the reading of tables. Our time includes the checks, the split and the problem's id."""
    table = pd.DataFrame(np.random.default_rng(0).random((ROWS, 3)), columns=["a", "b", "c"])
    kinds = {
        "17 digits": (table, ","),
        "6 digits": (table.round(6), ","),
        "6 digits, tabs": (table.round(6), "\t"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (content, separator) in kinds.items():
            path = Path(folder) / "table.csv"
            content.to_csv(path, sep=separator, index=False)
            readers = (
                partial(oga.load_problem, path, target="c"),
                partial(pd.read_csv, path, sep=separator),
            )
            ours, theirs = (min(timeit.repeat(read, number=1, repeat=3)) for read in readers)
            yield f"{name}: {ours:.2f} s, {ours / theirs:.1f} times pandas"

import io
import itertools

import numpy as np
import pandas as pd
import pytest

from oga_ray.analysis import text
from oga_ray.analysis.tables import convergence_table, fitted_orders, smallest_dictionary

# By dictionary size. The optimal order of ReLU in 2D is 1.25.
ORDERS = {
    16: 0.5,
    64: 1.2,
    256: 1.3,
}


@pytest.fixture
def steps():
    rows = [
        {
            "run_id": f"{size}-{seed}",
            "dict_size": size,
            "seed": seed,
            "n": n,
            "l2_error": (1 + 2 * seed) * n**-order,
        }
        for (size, order), seed, n in itertools.product(ORDERS.items(), (0, 1), (4, 6, 8, 16, 20))
    ]
    shared = {
        "problem": "p",
        "problem_id": "a",
        "dim": 2,
        "activation": "relu1",
        "dictionary": "angles",
    }
    return pd.DataFrame(rows).assign(**shared, tolerance=None)


def test_the_convergence_table_of_exact_powers(steps):
    table = convergence_table(steps).query("dict_size == 64")
    assert table.n.tolist() == [4, 8, 16, 20]
    np.testing.assert_allclose(table.order, [np.nan, 1.2, 1.2, 1.2])
    np.testing.assert_allclose(
        table[["l2_error", "std", "min", "max"]].iloc[0], np.array([2, 2**0.5, 1, 3]) * 4**-1.2
    )
    assert set(table.optimal_order) == {1.25}


def test_fitted_orders_and_the_smallest_dictionary(steps):
    np.testing.assert_allclose(fitted_orders(steps).order, list(ORDERS.values()))
    assert smallest_dictionary(steps).dict_size.tolist() == [64]
    assert smallest_dictionary(steps, slack=0).dict_size.tolist() == [256]
    assert smallest_dictionary(steps, error=0.5).dict_size.tolist() == [16]
    assert smallest_dictionary(steps, error=1e-9).dict_size.isna().all()


@pytest.mark.parametrize("difference", [{"problem_id": "edited"}, {"tolerance": 0.1}])
def test_runs_that_differ_in_more_than_the_seed_are_never_averaged(steps, difference):
    other = steps.assign(run_id=steps.run_id + "x", l2_error=steps.l2_error * 100, **difference)
    table = fitted_orders(pd.concat([steps, other]))
    assert (len(table), set(table.seeds)) == (6, {2})


def test_names_stay_text_in_latex_and_csv():
    table = pd.DataFrame({"problem": ["=1+1", r"50%_\input{x}&", 'a,"b"'], "order": [-1.5, 2, 3]})
    assert r"50\%\_\textbackslash{}input\{x\}\& & 2.00" in text.as_latex(table)
    read_back = pd.read_csv(io.StringIO(text.as_csv(table)))
    assert read_back.problem.tolist() == ["'=1+1", *table.problem[1:]]
    assert read_back.order[0] == -1.5

"""The blocked products and factorisations, against torch's, and with the same bits on any number of
threads.
"""

import pytest
import torch

from oga_ray.numerics import algebra, team
from oga_ray.numerics.least_squares.cholesky_qr import orthonormalise
from oga_ray.numerics.least_squares.householder import triangular_factor
from tests.support import on_threads


def random(*shape):
    return torch.randn(
        *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))
    )


def on_any_threads(work):
    results = []
    for count in (1, 3):
        with on_threads(count), team.reproducible():
            results.append(work())
    assert torch.equal(*results)
    return results[0]


LAYOUTS = {
    "rows": random,
    "columns": lambda m, n: random(n, m).T,
    "a view": lambda m, n: random(m + 2, n + 5)[1:-1, 3:-2],
    "every other": lambda m, n: random(m, 2 * n)[:, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(
    "shape",
    [
        (3, 4, 5),
        (40, 5000, 33),
        (900, 70, 50),
        (31, 90, 2500),
        (1, 4001, 300),
        (700, 900, 1),
        (5, 0, 6),
        (1, 0, 6),
        (0, 3, 2),
        (1, 3, 0),
        (1, 1, 1),
    ],
)
def test_products_of_every_shape(shape, layout):
    (rows, inner, columns) = shape
    start = random(shape[0], shape[2])
    left = layout(rows, inner)
    right = layout(inner, columns)
    torch.testing.assert_close(on_any_threads(lambda: algebra.product(left, right)), left @ right)
    added = on_any_threads(lambda: algebra.add_product(start.clone(), left, right, -2.0))
    torch.testing.assert_close(added, start - 2 * left @ right)
    if rows:
        torch.testing.assert_close(
            on_any_threads(lambda: algebra.product(left[0], right)), left[0] @ right
        )


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("count", [1, 7, 100, 601])
def test_the_normal_equations(count, layout):
    vectors = layout(count, 1500)
    shift = random(count).abs()
    right = random(count)
    matrix = on_any_threads(lambda: algebra.gram(vectors))
    torch.testing.assert_close(matrix, vectors @ vectors.T)
    torch.testing.assert_close(algebra.row_lengths(vectors), vectors.norm(dim=1))
    factor = on_any_threads(lambda: algebra.cholesky(matrix.tril(), shift))
    torch.testing.assert_close(factor, torch.linalg.cholesky(matrix + shift.diag()))
    torch.testing.assert_close(
        (matrix + shift.diag()) @ algebra.cholesky_solve(factor, right), right
    )
    for lower in (factor, factor.T.contiguous().T):
        for columns in (vectors.contiguous(), vectors.T.contiguous().T):
            divided = on_any_threads(lambda: algebra.divide(lower, columns.clone()))  # noqa: B023
            torch.testing.assert_close(factor @ divided, vectors)


@pytest.mark.parametrize("place", [0, 200, 599])
@pytest.mark.parametrize("pivot", [-1.0, torch.nan])
def test_cholesky_tells_of_a_bad_pivot_anywhere(place, pivot):
    matrix = torch.eye(600, dtype=torch.float64)
    matrix[place, place] = pivot
    assert algebra.cholesky(matrix) is None


@pytest.mark.parametrize("kind", ["dense", "regularised", "nearly triangular", "dependent"])
@pytest.mark.parametrize("count", [20, 451])
def test_householders_factor_has_the_gram_matrix_of_its_columns(count, kind):
    columns = random(count, 900)
    if kind == "regularised":
        columns = torch.cat([columns, random(count).diag()], dim=1)
    elif kind == "nearly triangular":
        columns = random(count + 30, count + 30).tril()[30:]
    elif kind == "dependent":
        columns[11] = columns[10]
        columns[3] = 0
    upper = on_any_threads(lambda: triangular_factor(columns.clone()))
    assert torch.equal(upper, upper.triu())
    torch.testing.assert_close(upper.T @ upper, columns @ columns.T, rtol=0, atol=1e-10)


def test_nearly_dependent_vectors_become_orthonormal():
    vectors = (
        torch.linalg.qr(random(90, 90))[0]
        * torch.logspace(0, -13, 90, dtype=torch.float64)
        @ random(90, 3000)
    )

    def factors():
        basis = vectors.clone()
        return torch.cat([orthonormalise(basis), basis], dim=1)

    lower, basis = on_any_threads(factors).split([90, 3000], dim=1)
    torch.testing.assert_close(
        basis @ basis.T, torch.eye(90, dtype=torch.float64), rtol=0, atol=1e-13
    )
    torch.testing.assert_close(lower @ basis, vectors, rtol=0, atol=1e-13)

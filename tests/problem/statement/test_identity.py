"""Problems with different solutions have different ids."""

import pytest

import oga_ray as oga
from oga_ray.api.problem import definition_of
from tests.support import dirichlet

SQUARE = [[0, 1], [0, 1]]


def identity(domain=SQUARE, **terms):
    return definition_of(oga.Problem(domain, **terms)).id


def in_both_orders(a, b):
    boundary = {"default": dirichlet(0), "a": dirichlet(1), "b": dirichlet(2)}
    orders = [{"a": {"box": a}, "b": {"box": b}}, {"b": {"box": b}, "a": {"box": a}}]
    return {identity({"box": SQUARE, "without": without}, boundary=boundary) for without in orders}


def test_the_order_of_cut_outs_counts_only_where_they_share_a_face():
    assert len(in_both_orders([[0.2, 0.6], [0.3, 0.6]], [[0.4, 0.8], [0.3, 0.6]])) == 2
    assert len(in_both_orders([[0.2, 0.4], [0.3, 0.6]], [[0.6, 0.8], [0.3, 0.6]])) == 1


@pytest.mark.parametrize("dim", [2, 3])
def test_each_place_of_a_small_patch(dim):
    def heated_at(place):
        patch = dirichlet(
            lambda x: ((x[:, 1:] - place).abs().amax(1) < 0.001 ** (1 / (dim - 1))).double()
        )
        return identity([[0, 1]] * dim, boundary={"default": dirichlet(0), "x_min": patch})

    assert len({heated_at(step / 20) for step in range(1, 20)}) == 19
    assert heated_at(0.5) == heated_at(0.5)


def test_each_place_of_a_small_source():
    def source_at(place):
        return identity(
            source=lambda x: ((x - place).norm(dim=1) < 0.006).double(),
            boundary={"default": "dirichlet"},
        )

    assert len({source_at(step / 10) for step in range(1, 10)}) == 9

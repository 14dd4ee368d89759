import pytest

import oga_ray as oga
from oga_ray.api.gpu_model import GpuModel
from oga_ray.service.cluster.placement import Placement
from oga_ray.service.cluster.sharding import useful_shards
from oga_ray.service.sweep.grid import plan, starting_order


def ids(*arguments, **axes):
    return {task.run_id for task in plan([oga.Sweep(*arguments, **axes)]).tasks}


def test_meaningless_combinations_are_skipped_with_their_reasons():
    axes = {"activation": ["relu0", "tanh"], "dictionary": ["grid", "normal"], "seeds": range(3)}
    planned = plan([oga.Sweep(["cosines", "convection"], 8, dim=[1, 2], **axes)])
    assert len(planned.tasks) == 1 + 3 * 3
    assert len(planned.tasks) + planned.skipped.total() == 2 * 2 * 2 * 2 * 3
    reasons = " ".join(planned.skipped)
    assert all(
        part in reasons
        for part in ("y does not exist", "relu0 has no gradient", "ignores the seed")
    )


def test_the_longest_run_comes_first():
    first = plan([oga.Sweep("sines", [16, 256], dim=[1, 4], dict_size=[64, 4096])]).tasks[0]
    assert (first.problem.box.dim, first.settings.neurons, first.settings.dict_size) == (
        4,
        256,
        4096,
    )


def test_a_brief_run_of_each_kind_starts_before_the_longest():
    tasks = plan(
        [oga.Sweep("sines", 256, dim=[2, 4], activation=["relu1", "relu3"], dict_size=[64, 4096])]
    ).tasks
    order = starting_order(tasks)
    first = [
        (task.settings.activation, task.problem.box.dim, task.settings.dict_size)
        for task in order[:4]
    ]
    assert first == [("relu1", 4, 64), ("relu1", 2, 64), ("relu3", 4, 64), ("relu3", 2, 64)]
    assert order[4:] == [task for task in tasks if task.settings.dict_size == 4096]
    long = plan([oga.Sweep("sines", [2048, 4096], dim=4)]).tasks
    assert starting_order(long) == long


def test_an_id_depends_on_what_determines_the_result_and_nothing_else(tmp_path):
    copy = tmp_path / "renamed.toml"
    copy.write_text('domain = [0, 1]  # a comment\ntarget = "prod(sin(pi * xi))"')
    base = ids("sines", 8, dim=2)
    assert ids(copy, 8, dim=2, dict_size=256, dictionary="angles", scale=3.0, cycles=7) == base
    changes = [
        {"dim": 3},
        {"seed": 1},
        {"dict_size": 255},
        {"polish": 1},
        {"quadrature": "gauss:9x3"},
    ]
    assert len(base.union(*(ids("sines", 8, **{"dim": 2} | change) for change in changes))) == 6
    copy.write_text('domain = [0, 1]\ntarget = "prod(sin(pi * xi)) + 1e-9"')
    assert ids(copy, 8, dim=2) != base


def test_a_bad_value_is_an_error_and_not_a_skip():
    with pytest.raises(oga.InputError, match="dict_size must be at least 1"):
        oga.Sweep("sines", 8, dict_size=[64, 0])
    with pytest.raises(oga.InputError, match="did you mean 'sines'"):
        ids(["gabor", "sinse"], 8)


def test_the_cost_model_shards_large_dictionaries_only():
    large, small = plan([oga.Sweep("gaussian", 128, dict_size=[256, 2**20])]).tasks
    assert useful_shards(small, Placement(), GpuModel()) == 1
    assert useful_shards(large, Placement(), GpuModel()) > 16

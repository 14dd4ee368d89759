from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import oga_ray as oga
from oga_ray.api.records import Record
from oga_ray.api.solving import complete_run
from oga_ray.service.sweep.grid import plan
from oga_ray.store.folder import Folder
from oga_ray.store.schema import FORMAT_VERSION
from tests.support import CPU, ROOT, quiet_solve, store_without_ray

SWEEP = oga.Sweep(ROOT / "examples/aquifer_pressure.toml", 8, seeds=[0, 1])


@pytest.fixture
def stored(tmp_path):
    return tmp_path, store_without_ray(SWEEP, tmp_path)[0]


def test_a_stored_network_is_the_one_that_solve_returns(stored):
    out, task = stored
    x = torch.tensor([[1100.0, 7.0], [1249.0, 39.0]])
    direct = quiet_solve(
        oga.load_problem(ROOT / "examples/aquifer_pressure.toml"), 8, seed=task.settings.seed
    )
    assert torch.equal(oga.load_network(out, task.run_id)(x), direct.network(x))
    assert "3e-9" in pd.read_parquet(out / "runs").problem_text[0]
    with pytest.raises(oga.InputError, match="no finished run"):
        oga.load_network(out, "0123")


@pytest.mark.parametrize("table", ["steps", "runs", "networks"])
@pytest.mark.parametrize(
    "harm",
    [lambda data: data[:-9], lambda data: b"", lambda d: d[:30] + bytes([d[30] ^ 1]) + d[31:]],
)
def test_a_damaged_file_is_named_and_its_run_is_due_again(stored, capsys, table, harm):
    out, task = stored
    path = out / table / f"{task.run_id}.parquet"
    path.write_bytes(harm(path.read_bytes()))
    runs = oga.run_sweep(SWEEP, out, dry_run=True).set_index("run_id")
    assert f"{path} is damaged" in capsys.readouterr().out
    assert runs.status[task.run_id] == "pending"
    assert sorted(runs.status) == ["done", "pending"]


def test_results_of_a_newer_release_are_refused_and_left_alone(stored):
    out, task = stored
    path = out / "runs" / f"{task.run_id}.parquet"
    pq.write_table(
        pq.read_table(path)
        .drop("format_version")
        .append_column("format_version", pa.array([FORMAT_VERSION + 1])),
        path,
    )
    with pytest.raises(oga.InputError, match="upgrade oga-ray"):
        oga.run_sweep(SWEEP, out)
    assert path.exists()


def test_racing_writers_and_a_reader_see_only_whole_runs(tmp_path):
    task = plan([SWEEP]).tasks[0]
    folder = Folder(tmp_path)
    records = [
        Record.of_run(task, complete_run(task.problem, task.settings, CPU)) for _ in range(3)
    ]
    folder.check_writable()
    assert pd.read_parquet(tmp_path / "steps").empty
    with ThreadPoolExecutor(4) as pool:
        saves = [
            pool.submit(r.save, Folder(tmp_path), task, 1.0)
            for r in [*records, Record.of_failure("late")] * 5
        ]
        while not all(save.done() for save in saves):
            assert len(pd.read_parquet(tmp_path / "steps")) in (0, 8)
    assert [save.exception() for save in saves] == [None] * 20
    assert folder.verified(task.run_id)["status"] == "done"


def test_a_file_system_that_is_not_local():
    task = plan([SWEEP]).tasks[0]
    folder = Folder("mock:///bucket/sweep")
    folder.check_writable()
    Record.of_run(task, complete_run(task.problem, task.settings, CPU)).save(folder, task, 1.0)
    assert list(folder.finished([task.run_id, "other"], pytest.fail)) == [task.run_id]
    assert len(folder.frame("steps", pytest.fail)) == 8

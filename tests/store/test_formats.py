"""What earlier releases stored.

Each fixture was written by the release that introduced its format.
"""

import itertools
import shutil
import signal
import sys

import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray.cli import main
from oga_ray.store.folder import Folder
from oga_ray.store.migration import prepare
from oga_ray.store.schema import FORMAT_VERSION, SCHEMAS
from tests.support import BIN, ROOT, command, flags, quiet_solve

FIXTURES = ROOT / "tests/store"
VERSIONS = [1, 2, 3]
FURTHER = [  # The runs of format_2_further, whose values/ its release wrote with `oga evaluate`.
    "burgers.toml --activation tanh",
    "buried_pipe.toml --quadrature gauss:12x2",
    "radiating_disc.toml --preset accurate --polish 4",
    "reactor.csv --target yield --preset accurate",
]
KILLED = """
import os, signal, sys
from oga_ray.store import files, folder, migration
writes, write = iter(range(int(sys.argv[2]))), files.Files.write
def dying(self, name, data, durable=False):
    if next(writes, None) is None:
        (self.local_path / name).with_name(".half.tmp").write_bytes(data[:99])
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, name, data, durable)
files.Files.write = dying
migration.prepare(folder.Folder(sys.argv[1]))
"""


def grid(out):
    return flags(
        "--dim 2 --neurons 16 --out",
        str(out),
        "--problem",
        "sines",
        str(out / "heat.toml"),
        "--seeds",
        "0",
        "1",
    )


def copy_of(version, tmp_path):
    return shutil.copytree(FIXTURES / f"format_{version}", tmp_path / "old")


def contents(out):
    return {path.relative_to(out): path.read_bytes() for path in out.rglob("*.parquet")}


def assert_keeps(version, out):
    """Every value of the fixture is there, and every run is intact."""
    for table in SCHEMAS:
        before = pd.read_parquet(FIXTURES / f"format_{version}" / table).filter(
            regex="^(?!format_version|.*_checksum)"
        )
        after = pd.read_parquet(out / table)
        after = after[after.run_id.isin(before.run_id)].reset_index(drop=True)
        pd.testing.assert_frame_equal(after[before.columns], before, check_exact=True)
    assert len(Folder(out).finished(before.run_id.unique(), pytest.fail)) == 4


@pytest.mark.parametrize("version", VERSIONS)
def test_a_folder_opens_reports_and_resumes_unchanged(tmp_path, capsys, version):
    out = copy_of(version, tmp_path)
    steps = pd.read_parquet(out / "steps")
    assert (steps.run_id.nunique(), set(steps.format_version)) == (4, {version})
    last = steps.query("problem == 'sines' and n == 16").iloc[0]
    x = torch.cartesian_prod(*[(torch.arange(200, dtype=torch.float64) + 0.5) / 200] * 2)
    error = oga.load_network(out, last.run_id)(x) - (torch.pi * x).sin().prod(1)
    assert error.square().mean().sqrt().item() == pytest.approx(last.l2_error, rel=1e-2)
    assert main(["report", str(out)]) == main(["status", str(out)]) == 0
    page = (out / "report/index.html").read_text()
    assert "heat, 2D, relu3" in page
    assert ("<td>unchecked</td>" in page) == (version == 1)
    assert main(["sweep", *grid(out)]) == 0
    output = capsys.readouterr().out
    assert "4 already done, 0 to compute" in output
    assert (" unchecked " in output) == (version == 1)
    assert main(["sweep", *grid(out), "2", "--dry-run"]) == 0
    assert "4 already done, 2 to compute" in capsys.readouterr().out
    assert contents(out) == contents(FIXTURES / f"format_{version}")


@pytest.mark.parametrize("version", [1, 2, "2_further", 3])
def test_a_new_run_brings_all_rows_all_columns(tmp_path, version):
    out = copy_of(version, tmp_path)
    assert main(flags("solve --problem sines --dim 2 --neurons 4 --out", str(out))) == 0
    for table, schema in SCHEMAS.items():
        frame = pd.read_parquet(out / table)
        assert (list(frame), frame.run_id.nunique(), set(frame.format_version)) == (
            schema.names,
            5,
            {FORMAT_VERSION},
        )
    runs = pd.read_parquet(out / "runs")
    assert runs.form.notna().all()
    for column in (
        *("centred_error",) * (version != 3),
        *("setup_seconds", "estimated_error") * (version == 1),
    ):
        assert runs[column].notna().tolist() == (runs.neurons == 4).tolist()
    assert_keeps(version, out)


@pytest.mark.slow
@pytest.mark.parametrize("is_migrated", [False, True])
def test_runs_in_time_on_cut_out_domains_and_of_tables_resume_and_evaluate(
    tmp_path, monkeypatch, capsys, is_migrated
):
    monkeypatch.chdir(out := copy_of("2_further", tmp_path))
    if is_migrated:
        assert prepare(Folder(out)) == 4
    for words in FURTHER:
        assert main(flags(f"sweep --neurons 12 --out . --dry-run --problem {words}")) == 0
        assert "1 already done, 0 to compute" in capsys.readouterr().out
    for run_id in pd.read_parquet("runs").run_id:
        assert main(flags(f"evaluate . --run {run_id} --grid 3 --out now.csv")) == 0
        pd.testing.assert_frame_equal(
            pd.read_csv("now.csv"), pd.read_csv(f"values/{run_id}.csv"), rtol=1e-9
        )
    assert main(["report", "."]) == 0


@pytest.mark.parametrize("is_migrated", [False, True])
def test_networks_with_windows_in_time_keep_their_values(tmp_path, monkeypatch, is_migrated):
    """Their neurons spread and move.

    The release wrote values/ with `oga evaluate`, and saved/ with torch.
    """
    monkeypatch.chdir(out := copy_of("3_windows", tmp_path))
    if is_migrated:
        assert prepare(Folder(out)) == 3
    rows = pd.read_parquet("networks")
    assert (
        rows.velocity.notna().any()
        and rows.window_end.notna().any()
        and "sigmoid/sqrt(t)" in {*rows.activation}
    )
    for run_id in pd.read_parquet("runs").run_id:
        assert main(flags(f"evaluate . --run {run_id} --grid 5 --gradient --out now.csv")) == 0
        expected = pd.read_csv(f"values/{run_id}.csv")
        pd.testing.assert_frame_equal(pd.read_csv("now.csv"), expected, rtol=1e-9)
        network = torch.load(f"saved/{run_id}.pt", weights_only=False)
        values = network(expected).reshape(len(expected), -1).numpy()
        assert values == pytest.approx(
            expected[list(network.outputs)].to_numpy(), rel=1e-9, abs=1e-12
        )


@pytest.mark.parametrize(("version", "writes"), [(1, 1), (1, 2), (1, 4), (1, 11), (2, 1), (2, 5)])
def test_a_kill_during_the_migration_loses_nothing(tmp_path, version, writes):
    out = copy_of(version, tmp_path)
    assert command(sys.executable, "-c", KILLED, out, writes).returncode == -signal.SIGKILL
    changed = contents(out).items() - contents(FIXTURES / f"format_{version}").items()
    assert len(changed) == writes
    assert_keeps(version, out)
    # Its file of columns comes first.
    assert prepare(Folder(out)) == 4 - (writes - (version == 2)) // 3
    assert_keeps(version, out)
    assert {*itertools.chain(*(pd.read_parquet(out / t).format_version for t in SCHEMAS))} == {
        FORMAT_VERSION
    }


@pytest.mark.parametrize("replacement", [b"junk", "another run's"])
def test_the_migration_does_not_vouch_for_a_damaged_file(tmp_path, replacement):
    out = copy_of(1, tmp_path)
    first, second, *_ = sorted((out / "steps").iterdir())
    first.write_bytes(replacement if isinstance(replacement, bytes) else second.read_bytes())
    folder = Folder(out)
    damages = []
    assert prepare(folder) == 4
    assert len(folder.finished(folder.run_ids("runs"), damages.append)) == 3
    assert [damage.name for damage in damages] == [f"steps/{first.name}"]


@pytest.mark.slow
def test_a_read_only_folder_reports(tmp_path):
    if command(
        "unshare", "--map-root-user", "--mount", "mount", "--bind", tmp_path, tmp_path
    ).returncode:
        pytest.skip("needs a read-only mount in a namespace")
    out = copy_of(1, tmp_path)
    script = f"mount --bind -o ro {out} {out} && ! touch {out}/probe && {BIN}/oga report {out}"
    done = command("unshare", "--map-root-user", "--mount", "sh", "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert "heat, 2D, relu3" in (tmp_path / "old-report/index.html").read_text()


def test_steps_has_its_columns_before_the_first_run_ends(tmp_path):
    folder = Folder(tmp_path)
    folder.check_writable()
    prepare(folder)
    steps = pd.read_parquet(tmp_path / "steps")
    assert (list(steps), len(steps)) == (SCHEMAS["steps"].names, 0)


def test_a_network_that_the_first_release_saved_with_torch():
    with torch.serialization.safe_globals([oga.Network, set]):
        network = torch.load(FIXTURES / "format_1/network.pt")
    assert isinstance(network, oga.Network)
    fresh = quiet_solve(oga.load_problem("sines", 2), 8).network
    torch.testing.assert_close(network([[0.3, 0.6]]), fresh([[0.3, 0.6]]), rtol=1e-10, atol=0)

"""The head of cluster/local.sh, used as the README says."""

import json
import re
import subprocess
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import oga_ray as oga
from oga_ray import analysis
from oga_ray.cli import main
from oga_ray.service.cluster.head import free_port
from tests.support import BIN, ROOT, command, environment, flags, wait_until

SMALL = ["--dim", 2, "--activation", "relu1", "--dict-size", 64, "--neurons", 16]


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    state = tmp_path_factory.mktemp("state")
    home = tmp_path_factory.mktemp("home")
    port = free_port()
    words = ["cluster/local.sh", "--state", state, "--dashboard-port", str(port)]
    with subprocess.Popen(words, cwd=ROOT, env=environment(HOME=str(home))) as process:
        try:
            wait_until(lambda: (state / "env").exists() or process.poll(), 240)
            exported = command("bash", "-c", f"source {state}/env && env -0").stdout
            env = dict(line.split("=", 1) for line in exported.split("\0") if line)
            yield SimpleNamespace(
                env=env, port=port, token=(state / "token").read_text(), pid=process.pid
            )
        finally:
            process.terminate()
    assert not list(home.iterdir())


def get(url, token=None):
    request = urllib.request.Request(
        url, headers={"Authorization": f"Bearer {token}"} if token else {}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        request, timeout=60
    ) as response:
        return response.read().decode()


def test_the_bare_submit_command(head, tmp_path):
    done = command(
        "ray",
        "job",
        "submit",
        "--",
        "python",
        "sweeps/dict_size.py",
        *SMALL,
        "--out",
        tmp_path,
        env=head.env,
    )
    assert done.returncode == 0, done.stdout
    last = pd.read_parquet(tmp_path / "steps").query("n == 16")
    assert sorted(zip(last.dictionary, last.seed)) == [
        ("angles", 0),
        ("angles", 1),
        ("angles", 2),
        ("grid", 0),
    ]
    assert last.l2_error.between(0.01, 0.1).all()
    assert re.search(r"^\[4/4\] sines 2D", done.stdout, re.MULTILINE)


UPLOADING = flags("ray job submit --working-dir . -- python sweeps/dict_size.py --seeds 0", *SMALL)


def test_a_working_directory_needs_an_absolute_out(head):
    assert "give --out an absolute path" in command(*UPLOADING, env=head.env).stdout


@pytest.mark.exhaustive
def test_a_job_runs_in_an_uploaded_working_directory(head, tmp_path):
    done = command(*UPLOADING, "--out", tmp_path, env=head.env)
    assert done.returncode == 0, done.stdout
    assert len(pd.read_parquet(tmp_path / "runs")) == 2


def test_watching_and_stopping_a_job(head, tmp_path):
    grid = flags(
        "--problem sines --dim 2 --dict-size 1024 --shards 2 --neurons 64 --seeds", *range(2000)
    )
    submit = ["ray", "job", "submit", "--no-wait", "--submission-id", "watched", "--"]
    assert command(*submit, "oga", "sweep", *grid, "--out", tmp_path, env=head.env).returncode == 0
    wait_until(lambda: len(list(tmp_path.glob("runs/*.parquet"))) > 2)
    wait_until(
        lambda: re.search(
            r"[1-9]\d* done, 1 running.*about .* left",
            command(BIN / "oga", "status", tmp_path).stdout,
        )
    )

    api = f"http://127.0.0.1:{head.port}/api"
    target = json.loads(get(f"{api}/prometheus/sd", head.token))[0]["targets"]
    panels = (ROOT / "cluster/grafana.json").read_text()
    names = set(re.findall(r"ray_oga_\w+", panels))
    assert names >= {"ray_oga_runs_done", "ray_oga_neurons_per_second", "ray_oga_current_error"}

    def scrape():
        text = "".join(get(f"http://{address}/metrics", head.token) for address in target)
        found = dict(
            re.findall(rf'^(ray_oga_\w+)\{{.*sweep="{tmp_path}".*\}} (\S+)$', text, re.MULTILINE)
        )
        return found.keys() >= names and float(found["ray_oga_runs_done"]) > 0 and found

    assert 0 < float(wait_until(scrape)["ray_oga_current_error"]) < 1
    tasks = json.loads(get(f"{api}/v0/tasks?limit=5000", head.token))["data"]["result"]["result"]
    assert "sines 2D relu3 angles N=1024 n=64 seed=1" in {task["name"] for task in tasks}
    assert not [task for task in tasks if "search" in task["name"]]

    assert command("ray", "job", "stop", "watched", env=head.env).returncode == 0
    assert (
        "the same command resumes" in command("ray", "job", "logs", "watched", env=head.env).stdout
    )
    kept = len(pd.read_parquet(tmp_path / "runs"))
    assert (
        f"{kept} already done"
        in command(BIN / "oga", "sweep", *grid, "--out", tmp_path, "--dry-run").stdout
    )


def test_the_head_wants_a_token_and_listens_on_loopback_only(head):
    with pytest.raises(urllib.error.HTTPError, match="401") as refusal:
        get(f"http://127.0.0.1:{head.port}/api/jobs/")
    refusal.value.close()
    import ray  # noqa: F401 (it provides psutil)
    import psutil  # isort: skip

    processes = psutil.Process(head.pid).children(recursive=True)
    assert any("gcs_server" in Path(process.exe()).name for process in processes)
    listening = {
        c.laddr.ip
        for c in psutil.net_connections()
        if c.status == "LISTEN" and c.pid in {p.pid for p in processes}
    }
    assert listening
    assert listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_the_doctor_checks_every_kernel(head):
    done = command(BIN / "oga", "doctor", env=head.env)
    assert done.returncode == 0, done.stdout
    assert len(re.findall(r"^  ok ", done.stdout, re.MULTILINE)) == 16


def test_a_sweep_over_parameters_resumes_when_widened(head, tmp_path):
    words = flags(
        "oga sweep --problem examples/buried_pipe.toml --neurons 8 --workers 1 --out",
        tmp_path,
        "--parameter",
    )
    first = command(*words, "contrast=1,4", "r=0.2", env=head.env)
    assert first.returncode == 0, first.stdout
    before = pd.read_parquet(tmp_path / "runs")
    second = command(*words, "contrast=1,4", "--parameter", "r=0.2,0.3", env=head.env)
    runs = analysis.expand_parameters(pd.read_parquet(tmp_path / "runs"))
    assert sorted(zip(runs.contrast, runs.r)) == [(1, 0.2), (1, 0.3), (4, 0.2), (4, 0.3)], (
        second.stdout
    )
    assert runs.query("r == 0.2").seconds.tolist() == before.seconds.tolist()
    assert re.search(r"dict_size +contrast +r +seeds", second.stdout)
    assert main(["report", str(tmp_path)]) == 0
    assert len(list((tmp_path / "report/figures").glob("*-against-*.png"))) == 2


def test_observations_reach_the_workers(head, tmp_path):
    words = flags(
        "oga sweep --problem examples/logged_rod.toml --preset auto --threads 1 --workers 1"
    )
    done = command(*words, "--out", tmp_path, env=head.env)
    assert done.returncode == 0, done.stdout
    (run,) = oga.analysis.expand_parameters(pd.read_parquet(tmp_path / "runs")).itertuples()
    assert abs(run.kappa - 3.4e-5) < 3 * run.kappa_standard_error < 1e-6


def test_a_sweep_of_auto_gives_the_networks_of_solve(head, tmp_path):
    words = flags(
        "oga sweep --problem examples/string.toml --preset "
        "auto --tolerance 0.01 --seeds 0 1 --threads 1"
    )
    done = command(*words, "--workers", 1, "--out", tmp_path, env=head.env)
    assert done.returncode == 0, done.stdout
    runs = pd.read_parquet(tmp_path / "runs").set_index("seed")
    x = [[0.3, 0.5], [0.6, 1.7]]
    assert runs.stop_reason.tolist() == ["tolerance"] * 2
    here = oga.solve(
        oga.load_problem(ROOT / "examples/string.toml"), tolerance=0.01, seed=1
    ).network(x)
    assert oga.load_network(tmp_path, runs.run_id[1])(x).tolist() == pytest.approx(
        here.tolist(), abs=0.02
    )


def test_a_stopped_job_has_more_than_three_seconds_for_its_snapshots(head, tmp_path):
    (tmp_path / "job.py").write_text(f"""
import pathlib, signal, time
def store(*_):
    time.sleep(4)
    pathlib.Path("{tmp_path}/stored").touch()
    raise SystemExit
signal.signal(signal.SIGTERM, store)
pathlib.Path("{tmp_path}/started").touch()
time.sleep(300)
""")
    submit = flags("ray job submit --no-wait --submission-id slow -- python", tmp_path / "job.py")
    assert command(*submit, env=head.env).returncode == 0
    wait_until((tmp_path / "started").exists)
    assert command("ray", "job", "stop", "slow", env=head.env).returncode == 0
    assert wait_until((tmp_path / "stored").exists, 10)

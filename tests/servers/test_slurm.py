"""cluster/slurm.sh under Slurm, with two nodes on this machine.

Their GPUs are declared, and Ray finds none.

Ray has the setting that keeps it on loopback, and with that `ray start` refuses to add a node. So
the second node's step is started, and its flags are accepted, but the sweeps run on the first.
"""

import os
import re
import socket
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from tests.support import (
    BIN,
    ROOT,
    command,
    environment,
    flags,
    same_networks,
    snapshot_sizes,
    wait_until,
)

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=20
GresTypes=gpu
NodeName=DEFAULT CPUs=16 RealMemory=100000 Gres=gpu:a100:4
NodeName=first NodeHostname={host} NodeAddr=127.0.0.1 Port=17001
NodeName=second NodeHostname={host} NodeAddr=127.0.0.1 Port=17002
PartitionName=all Nodes=first,second Default=YES
"""
RUN = flags(
    "--problem neumann-cosines --dim 2 --neurons 400 --dict-size 64 --quadrature gauss:64x3"
)


class Slurm:
    def __init__(self, env):
        self.env = env

    def __call__(self, *words):
        done = command(*words, env=self.env)
        assert done.returncode == 0, done.stdout
        return done.stdout.strip()

    def submit(self, log, *options, script):
        return self(
            "sbatch",
            "--parsable",
            "--cpus-per-task=1",
            "--output",
            log,
            *options,
            "cluster/slurm.sh",
            *script,
        )

    def facts(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", job)))

    def end(self, job):
        wait_until(
            lambda: self.facts(job)["JobState"] in ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED"),
            400,
        )
        return self.facts(job)


@pytest.fixture(scope="module")
def directory():
    # Short, for the sockets in it.
    with tempfile.TemporaryDirectory(prefix="oga-", dir="/tmp") as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture(scope="module")
def slurm(directory, serve):
    home = directory
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=socket.gethostname(), home=home))
    (home / "gres.conf").write_text(f"Name=gpu Type=a100 File={home}/gpu[0-3]\n")
    for number in range(4):
        (home / f"gpu{number}").symlink_to("/dev/null")
    for name in ("state", "spool-first", "spool-second"):
        (home / name).mkdir()
    (key := home / "munge.key").touch(0o600)
    key.write_bytes(os.urandom(128))
    settings = {
        "SLURM_CONF": home / "slurm.conf",
        "RAY_TMPDIR": home,
        "GATE": home / "gate",
        "PAUSE": 0.5,
    }
    # Or it would look for a route to the internet.
    settings |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0}
    slurm = Slurm(environment(**{name: str(value) for name, value in settings.items()}))
    files = (f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed"))
    serve("/usr/sbin/munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
    wait_until((home / "munge.socket").exists)
    daemons = [serve("/usr/sbin/slurmctld", "-D", env=slurm.env)]
    daemons += [
        serve("/usr/sbin/slurmd", "-D", "-N", node, env=slurm.env) for node in ("first", "second")
    ]

    def is_ready():
        assert all(each.poll() is None for each in daemons), [
            each.log.read_text() for each in daemons
        ]
        return (
            command("sinfo", "--noheader", "--format=%D %t", env=slurm.env).stdout.strip()
            == "2 idle"
        )

    wait_until(is_ready, 60)
    yield slurm
    slurm("scancel", "--partition=all")
    wait_until(lambda: not slurm("squeue", "--noheader"))
    assert not list(ROOT.glob(".ray-slurm-*"))


def test_a_job_goes_on_after_a_requeue_and_after_its_time_limit(slurm, tmp_path):
    out = tmp_path / "out"
    log = tmp_path / "job.log"
    script = ["-m", "tests.service.cluster.paced", "sweep", *RUN, "--threads", 1, "--out", out]
    assert command(BIN / "oga", "solve", *RUN, "--out", tmp_path / "calm").returncode == 0
    job = slurm.submit(log, "--signal=B:USR1@20", script=script)

    def starts():
        assert slurm.facts(job)["JobState"] not in ("FAILED", "TIMEOUT", "COMPLETED"), (
            log.read_text()
        )
        return [
            int(n)
            for n in re.findall(
                r"from its snapshot, at n = (\d+)", log.read_text() if log.exists() else ""
            )
        ]

    wait_until(lambda: starts() or max(snapshot_sizes(out), default=0) > 3, 200)
    slurm("scontrol", "requeue", job)
    wait_until(lambda: starts() and max(snapshot_sizes(out)) > starts()[0], 300)
    # Only now does the limit come near, so that the order does not depend on the machine's speed.
    _, minutes, seconds = map(int, slurm.facts(job)["RunTime"].split(":"))
    slurm("scontrol", "update", f"JobId={job}", f"TimeLimit={minutes + 1 + (seconds > 5)}")
    wait_until(lambda: starts() and "the time limit is near" in log.read_text(), 200)
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    Path(slurm.env["GATE"]).touch()
    facts = slurm.end(job)
    assert (facts["JobState"], facts["Restarts"]) == ("COMPLETED", "2"), log.read_text()
    first, second = map(int, re.findall(r"from its snapshot, at n = (\d+)", log.read_text()))
    assert 3 < first < second
    assert pd.read_parquet(out / "runs").attempts.tolist() == [3]
    assert same_networks(out, tmp_path / "calm")


FAILING = """
import os, sys, oga_ray as oga
driver = os.getpid()
def target(x):
    if os.getpid() != driver:
        raise RuntimeError("on " + os.environ["SLURMD_NODENAME"])
    return x[:, 0]
sweep = oga.Sweep(oga.Problem([[0, 1]], target=target), 8)
sys.exit(oga.run_cli(sweep, sys.argv[1], argv=[]))
"""


def test_a_sweep_that_fails_fails_the_job(slurm, tmp_path):
    (script := tmp_path / "failing.py").write_text(FAILING)
    facts = slurm.end(slurm.submit(log := tmp_path / "job.log", script=[script, tmp_path / "out"]))
    assert (facts["JobState"], facts["ExitCode"]) == ("FAILED", "1:0"), log.read_text()
    assert re.search(
        "Multi-node Ray clusters are not supported.*srun: error: second", log.read_text(), re.DOTALL
    )
    assert re.search("RuntimeError.*on first", pd.read_parquet(tmp_path / "out/runs").error[0])

import json
from importlib.metadata import distribution, version
from types import SimpleNamespace

import jsonschema
import yaml

from tests.support import BIN, ROOT, command


def read(name):
    return yaml.safe_load((ROOT / "cluster" / name).read_text())


def test_the_launcher_file_fits_rays_schema_and_keeps_the_dashboard_private():
    launcher = read("launcher-aws.yaml")
    jsonschema.validate(
        launcher,
        json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text()),
    )
    assert "--dashboard-host=127.0.0.1" in launcher["head_start_ray_commands"][-1]
    assert all(
        "RAY_AUTH_MODE=token" in launcher[f"{node}_start_ray_commands"][-1]
        for node in ("head", "worker")
    )


def test_the_kuberay_files_agree_with_each_other_and_the_lock():
    cluster = read("kuberay-cluster.yaml")
    job = read("kuberay-job.yaml")
    assert cluster["spec"]["authOptions"] == {"mode": "token"}
    assert cluster["spec"]["rayVersion"] == version("ray")
    assert cluster["spec"]["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert job["spec"]["clusterSelector"] == {"ray.io/cluster": cluster["metadata"]["name"]}


def test_rays_autoscaler_learns_from_the_kuberay_cluster_where_the_a100s_are():
    """Ray's own code reads the resource, and validates what it derives against its schema."""
    from ray.autoscaler._private.kuberay.autoscaling_config import (
        _derive_autoscaling_config_from_ray_cr,
    )

    cluster = read("kuberay-cluster.yaml")
    cluster["metadata"]["namespace"] = "default"  # Kubernetes fills this in.
    groups = _derive_autoscaling_config_from_ray_cr(cluster)["available_node_types"]
    head = groups["headgroup"]
    workers = groups["a100"]
    assert head["resources"]["CPU"] == 0 and "GPU" not in head["resources"]
    assert workers["resources"]["GPU"] == workers["resources"]["accelerator_type:A100"] == 1
    assert workers["labels"] == {"ray.io/accelerator-type": "A100"}
    assert (workers["min_workers"], workers["max_workers"]) == (0, 64)


def test_shell_scripts_pass_shellcheck():
    scripts = [*ROOT.glob("cluster/*.sh"), ROOT / ".ci/run", ROOT / "tests/servers/run"]
    done = command(BIN / "shellcheck", *scripts)
    assert (len(scripts), done.returncode) == (4, 0), done.stdout


def image_environment():
    lines = (ROOT / "cluster/Dockerfile").read_text().splitlines()
    return [pair for line in lines if line.startswith("ENV ") for pair in line.split()[1:]]


def test_rays_launcher_gives_a_worker_its_gpus_and_finds_the_token():
    """Ray's own code words the commands, for a node that only answers them."""
    from ray.autoscaler._private.command_runner import DockerCommandRunner

    launcher = read("launcher-aws.yaml")
    commands = []
    answers = {
        "command -v": "/usr/bin/docker",
        ".Config.Env": json.dumps(image_environment()),
        ".Runtimes": "nvidia-container-runtime",
        "printenv HOME": "/home/ray",
        "meminfo": "MemAvailable: 1000000 kB",
    }

    def answer(words, **_):
        commands.append(words)
        return next((reply for key, reply in answers.items() if key in words), "").encode()

    runner = DockerCommandRunner.__new__(DockerCommandRunner)
    vars(runner).update(
        docker_config=launcher["docker"], container_name="oga-ray", docker_cmd="docker"
    )
    runner.home_dir = None
    runner.initialized = False
    runner.ssh_command_runner = SimpleNamespace(
        run=answer, ssh_user="ubuntu", cluster_name="oga-ray"
    )
    runner.run_init(as_head=False, file_mounts=launcher["file_mounts"], sync_run_yet=True)
    (start,) = (words for words in commands if words.startswith("docker run"))
    assert ":/home/ray/.ray/auth_token " in start
    assert "--runtime=nvidia" in start and "NVIDIA_VISIBLE_DEVICES=all" in start


def test_the_image_has_what_ray_and_triton_call():
    dockerfile = (ROOT / "cluster/Dockerfile").read_text()
    runner = (
        distribution("ray").locate_file("ray/autoscaler/_private/command_runner.py").read_text()
    )
    for program, package in (("ssh", "openssh-client"), ("rsync", "rsync")):
        assert f'"{program}"' in runner and f" {package} " in dockerfile
    assert (
        " gcc " in dockerfile and "LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in image_environment()
    )
    disks = [
        node["node_config"]["BlockDeviceMappings"]
        for node in read("launcher-aws.yaml")["available_node_types"].values()
    ]
    assert all(disk[0]["Ebs"]["VolumeSize"] >= 50 for disk in disks)


def test_the_slurm_script_leaves_none_of_rays_ports_at_its_fixed_default():
    from ray.scripts.scripts import start

    script = (ROOT / "cluster/slurm.sh").read_text()
    fixed = [
        flag.opts[0]
        for flag in start.params
        if flag.name.endswith("_port") and isinstance(flag.default, int) and flag.default
    ]
    assert len(fixed) >= 4 and [flag for flag in fixed if f"{flag}=" not in script] == []
    assert "#SBATCH --mem" in script

import json
from importlib.metadata import distribution, version

import jsonschema
import yaml

from tests.support import BIN, ROOT, command


def read(name):
    return yaml.safe_load((ROOT / "cluster" / name).read_text())


def test_the_launcher_file_fits_rays_schema_and_keeps_the_dashboard_private():
    launcher = read("launcher-aws.yaml")
    jsonschema.validate(
        launcher, json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    )
    assert "--dashboard-host=127.0.0.1" in launcher["head_start_ray_commands"][-1]
    assert all("RAY_AUTH_MODE=token" in launcher[f"{node}_start_ray_commands"][-1] for node in ("head", "worker"))


def test_the_kuberay_files_agree_with_each_other_and_the_lock():
    cluster, job = read("kuberay-cluster.yaml"), read("kuberay-job.yaml")
    assert cluster["spec"]["authOptions"] == {"mode": "token"}
    assert cluster["spec"]["rayVersion"] == version("ray")
    assert cluster["spec"]["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert cluster["spec"]["workerGroupSpecs"][0]["labels"] == {"ray.io/accelerator-type": "A100"}
    assert job["spec"]["clusterSelector"] == {"ray.io/cluster": cluster["metadata"]["name"]}


def test_shell_scripts_pass_shellcheck():
    scripts = [*ROOT.glob("cluster/*.sh"), ROOT / ".ci/run"]
    done = command(BIN / "shellcheck", *scripts)
    assert (len(scripts), done.returncode) == (3, 0), done.stdout

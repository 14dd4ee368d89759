import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, command, environment, share_compiled_kernels

pytestmark = pytest.mark.slow
PROGRAM = """
import sys, torch
from oga_ray import kernels
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Axis, TensorGrid
points = TensorGrid([Axis(1, (0.5,))], torch.device("cpu"))
one = torch.ones(1, 1, dtype=torch.float64)
neuron = one.new_tensor([[2, 2]])
print([float(kernels.pair(points, Relu(int(k)), neuron, one)) for k in sys.argv[1:]])
"""


def test_workers_that_compile_at_once_leave_a_sound_cache(tmp_path):
    env = environment(NUMBA_CACHE_DIR=str(tmp_path))
    workers = [
        subprocess.Popen([sys.executable, "-c", PROGRAM, k], env=env, stdout=subprocess.PIPE)
        for k in "121"
    ]
    assert [worker.communicate()[0].strip() for worker in workers] == [b"[3.0]", b"[9.0]", b"[3.0]"]
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert len(written) == 2
    assert command(sys.executable, "-c", PROGRAM, 2, 1, env=env).stdout.strip() == "[9.0, 3.0]"
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}


def test_a_change_to_a_helper_in_another_file_renews_the_kernel(tmp_path):
    shutil.copytree(
        ROOT / "oga_ray", tmp_path / "oga_ray", ignore=shutil.ignore_patterns("__pycache__")
    )
    share_compiled_kernels(tmp_path / "oga_ray")
    assert command(sys.executable, "-c", PROGRAM, 1, cwd=tmp_path).stdout.strip() == "[3.0]"
    steps = tmp_path / "oga_ray/kernels/lines/steps.py"
    steps.write_text(steps.read_text().replace("out[i] += sums", "out[i] -= sums"))
    assert command(sys.executable, "-c", PROGRAM, 1, cwd=tmp_path).stdout.strip() == "[-3.0]"


DENSE = """
import sys, torch, llvmlite.binding
features = llvmlite.binding.get_host_cpu_features()
features["avx512f"] = sys.argv[1] == "wide"
llvmlite.binding.get_host_cpu_features = lambda: features
from oga_ray.kernels import reference
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.dense import cpu
from oga_ray.kernels.points import Scattered
torch.manual_seed(0)
shapes = (2, 999), (9, 3), (1, 999)
x, neurons, fields = (torch.rand(shape, dtype=torch.float64) for shape in shapes)
sums = [backend.pair(Scattered(x), Relu(1), neurons, fields) for backend in (cpu, reference)]
print(torch.allclose(*sums, 1e-12))
"""


def test_a_cache_for_one_vector_width_does_not_mislead_another(tmp_path):
    env = environment(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert [
        command(sys.executable, "-c", DENSE, width, env=env).stdout for width in ("wide", "narrow")
    ] == ["True\n"] * 2

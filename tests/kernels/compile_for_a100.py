"""Calls each Triton kernel as the solver does, with a driver that compiles and launches nothing.

The argument is the card's architecture: by default 80 for the A100, or 90 for the H100.

Prints each variant's name, registers and spilled bytes, and fails if one spills on the A100. It
must run without TRITON_INTERPRET.
"""

import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from oga_ray.kernels import cuda, philox
from oga_ray.kernels.activations import Relu, activation_named
from oga_ray.kernels.dense import cuda as dense
from oga_ray.kernels.lines import cuda as lines
from oga_ray.kernels.local import cuda as local
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.rows import cuda as rows
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.numerics import clock
from oga_ray.problem.derivatives import LAPLACIAN, VALUE

ARCHITECTURE = int(sys.argv[1]) if sys.argv[1:] else 80
DRIVER = SimpleNamespace(
    get_current_device=lambda: 0,
    get_current_stream=lambda _: 0,
    get_current_target=lambda: GPUTarget("cuda", ARCHITECTURE, 32),
    launcher_cls=lambda *_: lambda *_: None,
    utils=SimpleNamespace(
        get_device_properties=lambda _: {"max_shared_mem": 163 * 1024},
        load_binary=lambda *_: ("module", "function", 0, 0, 1024),
    ),
)


def ones(*shape):
    return torch.ones(shape, dtype=torch.float64)


def both_operations(backend, points, activation, gradient):
    neurons = ones(20, points.dim + 1)
    fields = ones(1 + gradient * points.dim, points.count)
    backend.evaluate(points, activation, neurons, ones(20), fields)
    backend.pair(points, activation, neurons, fields)


def call_every_kernel():
    for dim, name, gradient in [
        (1, "relu0", 0),
        (3, "relu3", 1),
        (10, "relu4", 1),
        (2, "tanh", 1),
        (5, "sin", 1),
    ]:
        both_operations(dense, Scattered(ones(dim, 9000)), activation_named(name), gradient)
    for dim, degree, gradient in [(1, 0, False), (3, 3, True), (2, 10, True)]:
        both_operations(
            lines,
            TensorGrid([Axis(2, (0.2, 0.8))] * dim, torch.device("cpu")),
            Relu(degree),
            gradient,
        )
    own = Rows(ones(3, 99), Symbols([VALUE, LAPLACIAN], ones(3)), ones(2, 99))
    neurons = ones(1, 4)
    for activation in map(activation_named, ("relu3", "tanh", "sin")):
        rows.features(own, activation, neurons, ones(1, 99), 0)
        rows.combine(own, activation, neurons, ones(1, 2), 1)
        rows.products(own, activation, neurons, ones(24, 99))
    whole = torch.ones(4, 6, dtype=torch.int64)
    local.add_features(ones(3, 16), ones(2, 13), whole, whole, ones(4, 16), ones(2, 16), 0)
    local.sums(ones(3, 16), ones(2, 13), ones(2), whole, whole)
    local.range_moments(ones(2, 16), whole[0], ones(3, 6), ones(3, 6), whole, ones(4, 2), 0)
    philox.fill_uniform(whole[0], ones(2, 512))
    cuda.weigh(ones(1, 9), Weights(ones(9)), None)
    cuda.weigh(ones(3, 9), Weights(ones(9), ones(9), ones(2, 1), ones(2, 9), ones(2, 9)), ones(9))
    cuda.project(ones(4, 4), ones(4), ones(2))


triton.runtime.driver.set_active(DRIVER)
call_every_kernel()
set_up = clock.set_up_so_far()
call_every_kernel()
assert 0 < set_up == clock.set_up_so_far(), "the first launches, and no others, are set-up"

for compiled in cuda.loaded:
    assert compiled.metadata.enable_fp_fusion
    assert "f32" not in compiled.asm["ttir"], "a value passes through single precision"
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
        file.write(compiled.asm["ptx"])
        file.flush()
        words = [
            triton.knobs.nvidia.ptxas.path,
            "-v",
            "--gpu-name=" + re.search(r"\.target (\w+)", compiled.asm["ptx"])[1],
            file.name,
            "-o",
            "/dev/null",
        ]
        report = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    spilled = max(map(int, re.findall(r"(\d+) bytes spill", report)))
    assert not spilled or ARCHITECTURE != 80, f"{compiled.name} {compiled.src.constants}: {report}"
    print(compiled.name, re.search(r"Used (\d+) registers", report)[1], spilled, flush=True)

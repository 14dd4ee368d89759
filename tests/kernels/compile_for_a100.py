"""Prints each Triton kernel's registers on sm_80, and fails if one spills. It must run without TRITON_INTERPRET."""

import re
import subprocess
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from oga_ray.kernels import cuda
from oga_ray.kernels.dense import cuda as dense
from oga_ray.kernels.lines import cuda as lines

INTEGERS = ("count", "size", "dim", "lines", "length", "axis", "axes", "splits", "stride")
BLOCKS = {"POINTS": cuda.POINTS, "ROWS": cuda.ROWS, "COLUMNS": cuda.COLUMNS, "WIDTH": cuda.MAX_SPLITS}


def variants():
    for kernel in (dense.pair_kernel, dense.evaluate_kernel):
        for dim, degree, gradient in [(1, 0, False), (3, 3, True), (10, 4, True), (2, -1, True), (5, -2, True)]:
            yield kernel, lines.constants(dim, degree, gradient) | dense.BLOCKS
    for kernel in (lines.pair_kernel, lines.evaluate_kernel):
        for case in [(1, 0, False), (3, 3, True), (2, 10, True)]:
            yield kernel, lines.constants(*case)
    yield from ((kernel, BLOCKS) for kernel in (cuda.add_up_kernel, cuda.weigh_kernel, cuda.lengths_kernel))
    yield cuda.weigh_kernel, BLOCKS | dict.fromkeys(("stiffness", "stretch", "drift", "codrift", "source"))
    yield from ((cuda.triangular_kernel, BLOCKS | {"TRANSPOSED": transposed}) for transposed in (False, True))


for kernel, known in variants():
    constants = {name: value for name, value in known.items() if name in kernel.arg_names}
    signature = {
        name: "constexpr" if name in constants else "i32" if name in INTEGERS else "*fp64" for name in kernel.arg_names
    }
    compiled = triton.compile(ASTSource(kernel, signature, constants), target=GPUTarget("cuda", 80, 32))
    assert "f32" not in compiled.asm["ttir"], "a value passes through single precision"
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
        file.write(compiled.asm["ptx"])
        file.flush()
        words = [triton.knobs.nvidia.ptxas.path, "-v", "--gpu-name=sm_80", file.name, "-o", "/dev/null"]
        report = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, f"{kernel.__name__} {constants}: {report}"
    print(re.search(r"Used (\d+) registers", report)[1], flush=True)

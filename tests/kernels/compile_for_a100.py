"""Prints the size of each Triton kernel's sm_80 binary. It must run without TRITON_INTERPRET."""

import itertools

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from oga_ray.kernels.dense import cuda as dense_cuda

variants = [(1, 0, False), (4, 1, False), (3, 3, True), (10, 4, True), (2, -1, True), (5, -2, True)]
for kernel, (dim, degree, gradient) in itertools.product(
    (dense_cuda.pair_kernel, dense_cuda.evaluate_kernel), variants
):
    known = {
        "DIM": dim,
        "DEGREE": degree,
        "GRADIENT": gradient,
        "AXES": triton.next_power_of_2(dim),
    } | dense_cuda.BLOCKS
    constants = {name: value for name, value in known.items() if name in kernel.arg_names}
    signature = {
        name: "constexpr" if name in constants else "i32" if name in ("count", "size") else "*fp64"
        for name in kernel.arg_names
    }
    compiled = triton.compile(ASTSource(kernel, signature, constants), target=GPUTarget("cuda", 80, 32))
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert "f32" not in compiled.asm["ttir"], "a value passes through single precision"
    print(len(compiled.asm["cubin"]))

"""SciPy's BLAS and LAPACK on views of matrices, in place and without the GIL.

SciPy's own wrappers copy whatever is not contiguous, and most of them hold the GIL.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack

_PRECISIONS: dict[int, tuple[str, Any]] = {4: ("s", ctypes.c_float), 8: ("d", ctypes.c_double)}


@cache
def _routine(name: str) -> Any:
    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    return ctypes.CFUNCTYPE(None)(get_cython_function_address(module.__name__, name))


def is_by_rows(matrix: np.ndarray) -> bool:
    """Return whether each row is contiguous, and no two overlap.

    Fortran then sees the transpose.
    """
    rows, columns = matrix.shape
    down, across = matrix.strides
    is_contiguous = columns < 2 or across == matrix.itemsize
    return not matrix.size or (is_contiguous and (rows < 2 or down >= columns * matrix.itemsize))


def call(name: str, like: np.ndarray, *arguments: Any) -> None:
    """Call a routine in the precision of `like`. A matrix is passed with its leading dimension."""
    prefix, real = _PRECISIONS[like.itemsize]
    passed: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            passed.append(ctypes.c_void_p(each.ctypes.data))
            if each.ndim == 2:
                assert is_by_rows(each) and each.dtype == like.dtype
                leading = each.strides[0] // each.itemsize if len(each) > 1 else 1
                passed.append(ctypes.byref(ctypes.c_int(max(leading, each.shape[1], 1))))
        elif isinstance(each, bytes):
            passed.append(each)
        else:
            passed.append(
                ctypes.byref(real(each) if isinstance(each, float) else ctypes.c_int(each))
            )
    _routine(prefix + name)(*passed)


def _operand(matrix: np.ndarray) -> tuple[bytes, np.ndarray]:
    if is_by_rows(matrix):
        return b"N", matrix
    return (b"T", matrix.T) if is_by_rows(matrix.T) else (b"N", np.ascontiguousarray(matrix))


def gemm(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, alpha: float = 1.0, beta: float = 0.0
) -> None:
    """Set out = alpha left right + beta out."""
    if left.shape != (len(out), len(right)) or right.shape[1] != out.shape[1]:
        raise ValueError(f"{left.shape} times {right.shape} is not {out.shape}")
    # A matrix product would first copy the whole of `right`.
    if len(out) == 1 and len(right) and is_by_rows(out):
        form, right = _operand(right)
        call(
            "gemv",
            out,
            form,
            *right.shape[::-1],
            alpha,
            right,
            np.ascontiguousarray(left[0]),
            1,
            beta,
            out[0],
            1,
        )
        return
    inner = len(right)
    of_left, left = _operand(left)
    of_right, right = _operand(right)
    call("gemm", out, of_right, of_left, *out.shape[::-1], inner, alpha, right, left, beta, out)


def syrk(out: np.ndarray, vectors: np.ndarray, alpha: float = 1.0, beta: float = 0.0) -> None:
    """Set the lower triangle of `out` to that of alpha V Vᵀ + beta out."""
    form, stored = _operand(vectors)
    call(
        "syrk", out, b"U", b"T" if form == b"N" else b"N", *vectors.shape, alpha, stored, beta, out
    )


def trsm(lower: np.ndarray, vectors: np.ndarray) -> None:
    """Overwrite the vectors with lower⁻¹ vectors."""
    form, lower = _operand(lower)
    triangle = b"U" if form == b"N" else b"L"
    if is_by_rows(vectors):
        call("trsm", vectors, b"R", triangle, form, b"N", *vectors.shape[::-1], 1.0, lower, vectors)
    else:
        turned = b"T" if form == b"N" else b"N"
        call("trsm", vectors, b"L", triangle, turned, b"N", *vectors.shape, 1.0, lower, vectors.T)


def potrf(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, and return whether there is one."""
    failed = np.zeros(1, np.intc)
    call("potrf", matrix, b"U", len(matrix), matrix, failed)
    return not failed[0] and bool(np.isfinite(matrix.diagonal()).all())


def trsv(matrix: np.ndarray, vector: np.ndarray, upper: bool) -> None:
    """Overwrite a contiguous vector with matrix⁻¹ vector, for a triangular matrix."""
    form, stored = _operand(matrix)
    triangle = b"L" if upper == (form == b"N") else b"U"
    turned = b"T" if form == b"N" else b"N"
    call("trsv", vector, triangle, turned, b"N", len(vector), stored, vector, 1)


def geqrt(columns: np.ndarray) -> np.ndarray:
    """Overwrite columns, given as rows, with their QR factorisation.

    Returns the triangle of its block reflection.

    It is recursive, and so runs on matrix products even for a few columns.
    """
    count, height = columns.shape
    failed = np.zeros(1, np.intc)
    triangle = np.zeros((count, count))
    call("geqrt3", columns, height, count, columns, triangle, failed)
    return triangle


def gemqrt(vectors: np.ndarray, triangle: np.ndarray, columns: np.ndarray) -> None:
    """Multiply further columns by the Qᵀ of what `geqrt` has left and returned."""
    count = len(vectors)
    work = np.empty(len(vectors) * len(columns))
    sizes = *columns.shape[::-1], count, count
    call(
        "gemqrt",
        columns,
        b"L",
        b"T",
        *sizes,
        vectors,
        triangle,
        columns,
        work,
        np.zeros(1, np.intc),
    )

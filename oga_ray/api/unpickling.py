"""Reads a pickle of the solver's state that comes from a file.

A plain pickle could name any function, and call it.
"""

import io
import pickle
from typing import Any

import torch
from torch import Tensor

# The solver, without the packages that store results or start a cluster.
_PACKAGES = (
    "oga_ray.adaptive",
    "oga_ray.kernels",
    "oga_ray.numerics.least_squares",
    "oga_ray.problem.derivatives",
    "oga_ray.problem.formulas",
    "oga_ray.problem.geometry",
    "oga_ray.problem.inspection",
    "oga_ray.problem.statement",
    "oga_ray.problem.tables.origin",
    "oga_ray.problem.tables.source",
    "oga_ray.problem.tables.variables",
    "oga_ray.ridges",
    "oga_ray.settings",
    "oga_ray.solution",
)
_OF_LIBRARIES = {
    "_operator": {"getitem"},  # For a generic class with its parameters.
    "builtins": {"range", "set", "frozenset", "slice", "complex"},
    "collections": {"OrderedDict", "deque", "defaultdict"},
    "functools": {"partial"},
    "numpy": {"dtype", "ndarray", "float32", "float64", "int64"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "numpy.random._pcg64": {"PCG64"},
    "numpy.random._philox": {"Philox"},
    "numpy.random._pickle": {"__bit_generator_ctor", "__generator_ctor"},
    "numpy.random.bit_generator": {"SeedSequence", "__pyx_unpickle_SeedSequence"},
    __name__: {"on_device"},
    "torch": {"device", "Size"},
    "torch._utils": {"_rebuild_tensor_v2"},
}


def _is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).startswith(_PACKAGES)


def _method(owner: object, name: str) -> Any:
    """Stand in for `getattr`, by which a pickle names a bound method."""
    if name.startswith("__") or not (_is_ours(owner) and _is_ours(method := getattr(owner, name))):
        raise pickle.UnpicklingError(
            f"it names the attribute {name}, which is no method of the solver"
        )
    return method


def _storage(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), weights_only=True)


def from_host(tensor: Tensor) -> tuple[Any, ...]:
    """Return how to pickle a GPU's tensor so that its device is one more argument.

    Its strides stay, as sums go by them.
    """
    length = tensor.untyped_storage().nbytes() // tensor.element_size()
    storage = tensor.detach().as_strided((length,), (1,), 0).cpu()
    return on_device, (
        storage,
        tensor.device,
        tuple(tensor.shape),
        tensor.stride(),
        tensor.storage_offset(),
    )


def on_device(
    storage: Tensor,
    device: torch.device,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    offset: int,
) -> Tensor:
    """Return the tensor that `from_host` has taken apart."""
    return storage.to(device).as_strided(shape, strides, offset)


class SolverUnpickler(pickle.Unpickler):
    """Builds only the solver's own objects, arrays and containers."""

    def find_class(self, module: str, name: str) -> Any:
        safe = {"builtins.getattr": _method, "torch.storage._load_from_bytes": _storage}.get(
            f"{module}.{name}"
        )
        if safe:
            return safe
        if name in _OF_LIBRARIES.get(module, ()):
            return super().find_class(module, name)
        if (
            module.startswith(_PACKAGES)
            and "__" not in name
            and _is_ours(found := super().find_class(module, name))
        ):
            return found
        raise pickle.UnpicklingError(f"it names {module}.{name}, which is no part of the solver")

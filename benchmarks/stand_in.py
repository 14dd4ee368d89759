"""The GPU's code path without a GPU.

Marked tensors stand in for device memory: they refuse to meet a plain tensor or to become an array,
as a CUDA tensor would. What the device would have to do is counted, and so are the moments at which
the host would wait for it.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.sparse import csr_array
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from oga_ray import kernels
from oga_ray.kernels import local, passes, readiness, reference, rows
from oga_ray.kernels.activations import Activation, Relu
from oga_ray.kernels.points import Points, TensorGrid
from oga_ray.kernels.rows import reference as rows_reference
from oga_ray.numerics.device import CPU
from oga_ray.ridges.greedy import on_device

DEVICE = torch.device("cuda", 7)  # Of the real type, so that every branch for a GPU is taken.
MEMORY = 40e9  # An A100's.
TRANSFERS = "copy"  # The name under which they are counted among the operations.
WAITS = {"cpu", "item", "tolist", "__float__", "__int__", "__bool__", "nonzero"}
UPLOADS = {"to", "as_tensor", "tensor", "new_tensor"}
NO_WORK = ("empty", "new_empty", "lift_fresh", "_unsafe_view", "_local_scalar_dense")


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self._counts = counts

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not (function.is_view or function.__name__.startswith(NO_WORK)):
            self._counts[function.__name__] += 1
        return function(*args, **kwargs or {})


class StandIn(TorchFunctionMode):
    """Marks each tensor that would live on DEVICE."""

    def __init__(self) -> None:
        super().__init__()
        self.waits = 0
        self.operations = Counter[str]()
        self.is_counting = False
        self.seconds = 0.0  # The time of all that the device would have done, and of this marking.

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        start = time.perf_counter()
        self._on_host = 0.0
        result = self._call(function, args, kwargs or {})
        self.seconds += time.perf_counter() - start - self._on_host
        return result

    def _call(self, function: Any, args: Any, kwargs: Any) -> Any:
        if function is torch.device:
            return function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        tensors = _tensors_in([*args, *kwargs.values()])
        remote = any(hasattr(tensor, "on_device") for tensor in tensors)
        if (
            remote
            and name == "__get__"
            and (query := function.__self__.__name__) in ("device", "is_cpu", "is_cuda")
        ):
            return DEVICE if query == "device" else query == "is_cuda"
        if remote:
            assert name not in ("numpy", "__array__"), "a device tensor was used as an array"
            assert all(hasattr(tensor, "on_device") or not tensor.ndim for tensor in tensors), (
                f"{name} mixes devices"
            )
        target = next(
            (a for a in (*args, kwargs.get("device")) if isinstance(a, torch.device)), None
        )
        args = [_on_cpu(each) for each in args]
        kwargs = {key: _on_cpu(each) for key, each in kwargs.items()}
        is_upload = name == "new_tensor" if remote else name in UPLOADS and target == DEVICE
        if is_upload or (remote and name in WAITS):
            self.waits += not kwargs.get("non_blocking")
            self.operations[TRANSFERS] += 1
            result = function(*args, **kwargs)
        else:
            is_counted = self.is_counting and (remote or target == DEVICE)
            with _Operations(self.operations) if is_counted else contextlib.nullcontext():
                start = time.perf_counter()
                result = function(*args, **kwargs)
            if not (remote or target == DEVICE):
                self._on_host = time.perf_counter() - start
        if name in ("cpu", "to", "as_tensor") and (name == "cpu" or target is not None):
            if remote != (target == DEVICE):
                result = result.clone()
            remote = target == DEVICE
        if remote or target == DEVICE:
            for tensor in _tensors_in([result]):
                _mark(tensor)
        return result


def _tensors_in(values: Iterable[Any]) -> list[torch.Tensor]:
    """Return the tensors in nested lists and tuples. Torch's own trees take far longer."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(value)
    return found


def _on_cpu(argument: Any) -> Any:
    """Put the CPU in the place of any device, and leave other arguments as they are."""
    return CPU if isinstance(argument, torch.device) else argument


def _mark(tensor: torch.Tensor) -> torch.Tensor:
    tensor.on_device = True  # type: ignore[attr-defined]
    return tensor


def _fill_uniform(state: torch.Tensor, out: torch.Tensor) -> None:
    """Stand in for the Triton kernel that draws, with NumPy's generator."""
    with torch._C.DisableTorchFunction():
        words = state.numpy().view(np.uint64)
        for block, row in enumerate(out.numpy()):
            counter = np.array([0, 0, int(words[2]) + block, words[3]], np.uint64)
            np.random.Generator(np.random.Philox(key=words[:2], counter=counter)).random(out=row)


class _LocalKernels:
    """Stands in for the Triton kernels of local neurons, with those of the CPU."""

    def __init__(self, device: StandIn) -> None:
        self._device = device

    @contextlib.contextmanager
    def _arrays(self, *tensors: torch.Tensor) -> Iterator[list[np.ndarray]]:
        """Yield the arrays behind tensors of the device, and count the block as one launch."""
        assert all(hasattr(each, "on_device") for each in tensors)
        self._device.operations["local kernel"] += 1
        start = time.perf_counter()
        with torch._C.DisableTorchFunction():
            yield [each.numpy() for each in tensors]
        self._device.seconds += time.perf_counter() - start

    def add_features(self, *arguments: Any) -> None:
        *tensors, start = arguments
        with self._arrays(*tensors) as arrays:
            local.cpu.add_features(*arrays, start)

    def sums(self, *tensors: torch.Tensor) -> torch.Tensor:
        with self._arrays(*tensors) as arrays:
            points, _, _, rule, _ = arrays
            found = np.zeros((len(rule), points.shape[1]))
            local.cpu.add_sums(*arrays, found)
            return _mark(torch.from_numpy(found))

    def range_moments(self, *arguments: Any) -> None:
        *tensors, start = arguments
        with self._arrays(*tensors) as (out, columns, factors, centres, spans, numbers):
            first, last, kind = spans.T
            mean = np.arange(len(spans)).repeat(last - first)
            place = np.concatenate([np.arange(*each) for each in spans[:, :2]])
            arms = centres[kind[mean], place] - numbers[mean, 0]
            entries = (factors[kind[mean], place] + arms * factors[0, place]) * numbers[mean, 1]
            sums = csr_array((entries, (mean, columns[place])), (len(spans), out.shape[1]))
            out[:, start : start + len(spans)] = (sums @ out.T).T


@contextlib.contextmanager
def _on_device(choose: Callable[[bool], Any]) -> Iterator[None]:
    """Let torch find DEVICE. Points on it get the back end that the argument gives, by whether they
    have line sums.
    """

    def backend(points: Points, activation: Activation, *sizes: int) -> Any:
        if points.device != DEVICE:
            return usual(points, activation, *sizes)
        return choose(isinstance(points, TensorGrid) and isinstance(activation, Relu))

    usual = kernels.backend
    queries: dict[str, Any] = {
        "device": lambda _: contextlib.nullcontext(),
        "init": lambda: None,
        "get_device_name": lambda _: "stand-in",
        "get_device_properties": lambda _: SimpleNamespace(total_memory=MEMORY),
    }
    with (
        mock.patch.object(kernels, "backend", backend),
        mock.patch.multiple(torch.cuda, **queries),
        mock.patch.object(torch.backends.cuda, "is_built", lambda: True),
    ):
        try:
            yield
        finally:
            readiness.gpu_fault.cache_clear()


@contextlib.contextmanager
def with_plain_kernels() -> Iterator[StandIn]:
    """Run on the stand-in quickly, with the reference in place of Triton."""
    with (
        _on_device(lambda _: reference),
        mock.patch.object(passes, "on_gpu", lambda: reference),
        mock.patch.object(rows, "on_gpu", lambda: rows_reference),
        mock.patch.object(on_device, "on_gpu", lambda: SimpleNamespace(fill_uniform=_fill_uniform)),
        StandIn() as device,
        mock.patch.object(local, "on_gpu", lambda: _LocalKernels(device)),
    ):
        yield device


@contextlib.contextmanager
def with_triton_kernels() -> Iterator[StandIn]:
    """Run on the stand-in in Triton's interpreter.

    TRITON_INTERPRET=1 must be set before Triton is imported.
    """
    from triton.runtime.interpreter import InterpretedFunction

    def launch(kernel: Any, *arguments: Any, **keywords: Any) -> Any:
        assert all(
            hasattr(each, "on_device")
            for each in (*arguments, *keywords.values())
            if isinstance(each, torch.Tensor)
        )
        with torch._C.DisableTorchFunction():
            return run(kernel, *arguments, **keywords)

    run = InterpretedFunction.run
    with (
        _on_device(partial(kernels._backend, "cuda")),
        mock.patch.object(InterpretedFunction, "run", launch),
        StandIn() as device,
    ):
        yield device


@contextlib.contextmanager
def counting() -> Iterator[StandIn]:
    """Count the launches. Triton's kernels are launched in name only, and the reference, uncounted,
    gives their results.

    Torch's operations are counted while `is_counting` is set.
    """
    from triton.runtime.jit import KernelInterface

    def launcher(kernel: Any, grid: Any) -> Any:
        return lambda *_, **__: device.operations.update([kernel.fn.__name__])

    def both(module: ModuleType, truth: ModuleType = reference) -> SimpleNamespace:
        def call(name: str, *arguments: Any) -> Any:
            getattr(module, name)(*arguments)
            counts = device.operations.copy()
            waits = device.waits
            result = getattr(truth, name)(*arguments)
            device.operations = counts
            device.waits = waits
            return result

        return SimpleNamespace(**{name: partial(call, name) for name in vars(truth)})

    gpu_passes = both(passes.on_gpu())
    gpu_rows = both(rows.on_gpu(), rows_reference)
    with (
        _on_device(lambda line_sums: both(kernels._backend("cuda", line_sums))),
        mock.patch.object(passes, "on_gpu", lambda: gpu_passes),
        mock.patch.object(rows, "on_gpu", lambda: gpu_rows),
        mock.patch.object(KernelInterface, "__getitem__", launcher),
        StandIn() as device,
    ):
        yield device

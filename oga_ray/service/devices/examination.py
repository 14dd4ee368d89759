"""What `oga doctor` does with one device. It needs no Ray."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch

from oga_ray.api.gpu_model import GpuModel
from oga_ray.kernels.readiness import gpu_fault
from oga_ray.kernels.selfcheck import check_device
from oga_ray.service.devices.calibration import calibrate, solve_on_both


@dataclass(frozen=True)
class Findings:
    """What the examination of one device has found."""

    lines: list[str]  # For the user.
    is_sound: bool
    # The measured constants of a sound GPU, by its name.
    models: dict[str, GpuModel] = field(default_factory=dict)


def examine(device: torch.device) -> Findings:
    """Check each kernel against the reference.

    On a GPU, also solve beside the CPU, and measure the cost model.
    """
    if device.type == "cpu":
        return Findings(*check_device(device))
    if fault := gpu_fault(device):
        return Findings([f"FAILED: {fault}"], is_sound=False)
    with torch.cuda.device(device):  # Triton launches on the current device.
        lines, has_passed = check_device(device)
        comparison, agrees = solve_on_both(device)
        model, timings = calibrate(device)
    lines = [*lines, comparison, *timings]
    if not (has_passed and agrees):
        return Findings(lines, is_sound=False)
    return Findings(lines, True, {torch.cuda.get_device_name(device): model})


def keep(models: Mapping[str, GpuModel]) -> None:
    """Store the measured constants of each GPU for later commands, and say where."""
    for name, model in models.items():
        try:
            model.save(name)
            print(f"The cost model's constants are in {GpuModel.path(name)}.")
        except OSError as error:
            print(f"The cost model's constants could not be kept: {error}")

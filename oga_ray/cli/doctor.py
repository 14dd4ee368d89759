"""`oga doctor`: on every node of a cluster, or on one device of this machine."""

from oga_ray.api.solving import device_named
from oga_ray.errors import is_installed
from oga_ray.kernels.readiness import has_gpu_hardware
from oga_ray.service.cluster.doctor import examine_nodes
from oga_ray.service.devices.examination import examine, keep


def doctor(device: str | None) -> int:
    """Print the findings and return the exit status. Without Ray, only this machine is examined."""
    if device is None and is_installed("ray"):
        return int(not examine_nodes())
    if device in (None, "auto"):
        device = "cuda" if has_gpu_hardware() else "cpu"
    findings = examine(device_named(device))
    print(*findings.lines, sep="\n")
    keep(findings.models)
    print(
        "All kernels agree with the reference."
        if findings.is_sound
        else "This device is not fit for runs."
    )
    return int(not findings.is_sound)

"""The sweep's progress as Ray metrics. Prometheus sees each name with the prefix ray_."""

import math

from ray.util.metrics import Gauge

from oga_ray.service.sweep.progress import Progress


class Metrics:
    def __init__(self, sweep: str) -> None:
        def gauge(name: str, description: str, *tags: str) -> Gauge:
            return Gauge(f"oga_{name}", description, ("sweep", *tags)).set_default_tags(
                {"sweep": sweep}
            )

        self._done = gauge("runs_done", "Runs that are stored")
        self._failed = gauge("runs_failed", "Runs that have failed")
        self._left = gauge("runs_left", "Runs that are running or waiting")
        self._speed = gauge(
            "neurons_per_second", "Growth of the network that a worker trains", "worker"
        )
        self._error = gauge(
            "current_error", "Latest L2 error, or its estimate, of a worker's run", "worker"
        )

    def update(self, progress: Progress) -> None:
        self._done.set(progress.done)
        self._failed.set(progress.failed)
        self._left.set(progress.total - progress.done - progress.failed)

    def observe(self, worker: str, neurons: int, seconds: float, accuracy: float | None) -> None:
        self._speed.set(max(neurons, 0) / seconds, {"worker": worker})
        if accuracy is not None and math.isfinite(accuracy):
            self._error.set(accuracy, {"worker": worker})

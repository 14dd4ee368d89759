"""How a sweep uses the cluster. None of it changes a result."""

from dataclasses import dataclass, field, fields
from typing import Any

from oga_ray.errors import InputError, unknown
from oga_ray.settings import whole_number


def _option(default: object, text: str, least: int | None = None) -> Any:
    return field(default=default, metadata={"help": text, "least": least})


@dataclass(frozen=True)
class Options:
    workers: int | None = _option(
        None, "most actors to use (default: one per GPU, or else per core)", 1
    )
    threads: int | None = _option(
        None, "CPU cores per actor (default: one, or more if there are few runs)", 1
    )
    shards: int | str = _option("auto", "actors that share each run's argmax, or auto", 1)
    accelerator: str = _option(
        "auto", "a GPU type such as A100, any, none, or auto: those made for float64, else any"
    )
    actors_per_gpu: int = _option(1, "actors that share one GPU, for small runs", 1)
    wait: int = _option(600, "seconds to wait for actors that the cluster cannot provide", 0)
    retries: int = _option(3, "how often a run may lose its worker without making progress", 0)
    max_failures: int | None = _option(None, "end the sweep when this many runs have failed", 1)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.metadata["least"] is not None and value != option.default:
                whole_number(option.name, value, option.metadata["least"])
        if not isinstance(self.accelerator, str) or not self.accelerator:
            raise InputError(
                f"accelerator must be a GPU type, any, none or auto, not {self.accelerator!r}"
            )
        if self.workers and self.group_size > self.workers:
            raise InputError(
                f"{self.shards} shards need as many workers, and workers is {self.workers}"
            )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        names = [option.name for option in fields(cls)]
        for name in keywords.keys() - names:
            raise InputError(unknown("option", name, names))
        return cls(**keywords)

    @property
    def group_size(self) -> int:
        """The actors that a run needs in order to start."""
        return self.shards if isinstance(self.shards, int) else 1

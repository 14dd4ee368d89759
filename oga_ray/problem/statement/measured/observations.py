"""The readings that a solution has to fit, with their places in the problem's unit box."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.errors import InputError
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.measured.readings import Readings
from oga_ray.problem.tables.origin import Origin


@dataclass(frozen=True, eq=False)
class Observations:
    """The measured values, with an entry in each array for each of them.

    A channel is what has been measured. The first channels are the unknowns, and any others are
    definitions.
    """

    x: np.ndarray  # (m, dim), in the user's coordinates.
    unit: np.ndarray  # (m, dim), in the unit box of the experiment.
    channel: np.ndarray
    experiment: np.ndarray  # It is 0 for the one that the problem itself states.
    values: np.ndarray
    sigma: np.ndarray | None  # The standard deviations of their noise, if the user has given them.
    rows: np.ndarray  # The label of each one's row in its table.
    names: tuple[str, ...]  # The name of each channel.
    origin: Origin = Origin()
    # The row and the value of each reading that has been taken out, for a message.
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(cls, readings: Readings, chosen: np.ndarray, domain: Domain) -> "Observations":
        """Place the `chosen` readings in a domain, or raise `InputError` if one lies outside."""
        x = readings.x[chosen]
        rows = readings.rows[chosen]
        return cls(
            x=x,
            unit=_in_unit_box(x, rows, domain, readings.label),
            channel=readings.channel[chosen],
            experiment=np.zeros(len(x), int),
            values=readings.values[chosen],
            sigma=None if readings.sigma is None else readings.sigma[chosen],
            rows=rows,
            names=readings.names,
            origin=readings.origin,
        )

    @classmethod
    def joined(cls, experiments: Sequence["Observations"]) -> "Observations":
        """Return the observations of several experiments as one set."""

        def all_of(name: str) -> np.ndarray:
            return np.concatenate([getattr(each, name) for each in experiments])

        first = experiments[0]
        return replace(
            first,
            x=all_of("x"),
            unit=all_of("unit"),
            channel=all_of("channel"),
            experiment=np.arange(len(experiments)).repeat([len(each) for each in experiments]),
            values=all_of("values"),
            sigma=None if first.sigma is None else all_of("sigma"),
            rows=all_of("rows"),
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, kept: np.ndarray) -> "Observations":
        return replace(
            self,
            x=self.x[kept],
            unit=self.unit[kept],
            channel=self.channel[kept],
            experiment=self.experiment[kept],
            values=self.values[kept],
            sigma=None if self.sigma is None else self.sigma[kept],
            rows=self.rows[kept],
        )

    @property
    def by_channel(self) -> dict[int, np.ndarray]:
        """Return the values of each channel that has any."""
        channels = np.unique(self.channel).tolist()
        return {channel: self.values[self.channel == channel] for channel in channels}

    @property
    def places(self) -> np.ndarray:
        """Return `unit`, after one more coordinate that sets the experiments far apart."""
        return np.c_[self.unit.shape[1] * 2.0 * self.experiment, self.unit]

    def sizes(self, of_unknowns: np.ndarray) -> np.ndarray:
        """Return a size for each channel: that of its unknown, or else that of its readings."""
        sizes = np.ones(len(self.names))
        for channel, values in self.by_channel.items():
            sizes[channel] = np.sqrt(np.mean(np.square(values))) or 1.0
        sizes[: len(of_unknowns)] = of_unknowns
        return sizes

    def without(self, numbers: np.ndarray) -> "Observations":
        """Return the observations without the readings that have these numbers."""
        words = [f"row {self.rows[number]} ({self.values[number]:g})" for number in numbers]
        kept = self[np.delete(np.arange(len(self)), numbers)]
        return replace(kept, left_out=(*self.left_out, *words))

    def fingerprint(self) -> str:
        """Return what a problem's id holds of the numbers."""
        parts = [self.unit.round(12), self.channel, self.values]
        if self.sigma is not None:
            parts.append(self.sigma)
        return hashlib.sha256((np.column_stack(parts) + 0.0).tobytes()).hexdigest()


def _in_unit_box(x: np.ndarray, rows: np.ndarray, domain: Domain, label: str) -> np.ndarray:
    """Map the points to the unit box, or raise `InputError` if one lies outside the domain."""
    own = domain.box.reflected(torch.from_numpy(x))
    outside = np.flatnonzero(~domain.includes(own).numpy())
    if len(outside):
        count = len(np.unique(rows[outside]))
        point = ", ".join(f"{each:.8g}" for each in x[outside[0]])
        more = f" ({count} rows do)" if count > 1 else ""
        where = "the domain or the span of time" if domain.time else "the domain"
        raise InputError(f"{label}: row {rows[outside[0]]}: ({point}) lies outside {where}{more}")
    return np.ascontiguousarray(domain.box.to_unit(own).T.numpy().clip(0, 1))

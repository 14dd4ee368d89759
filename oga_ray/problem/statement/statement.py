"""A problem as it was stated, before any inspection."""

from dataclasses import KW_ONLY, dataclass
from pathlib import PurePath

from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.divergence import Divergence
from oga_ray.problem.statement.equation import Equation
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.problem.statement.modes import Modes
from oga_ray.problem.statement.quantities import Quantity
from oga_ray.problem.tables.origin import Origin
from oga_ray.problem.tables.variables import Variables


@dataclass(frozen=True, eq=False)
class Statement:
    """A domain, and one of three: a target function, samples, or an equation."""

    label: str  # The name or the path that the user gave, for messages.
    domain: Domain
    target: Field | None
    samples: Samples | None
    equation: Equation | None
    _: KW_ONLY
    quantities: tuple[Quantity, ...] = ()
    modes: Modes | None = None

    @property
    def name(self) -> str:
        path = PurePath(self.label)
        if self.label.lower().endswith(".toml"):
            return path.stem
        return path.name if path.is_absolute() else self.label

    @property
    def box(self) -> Box:
        return self.domain.box

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of the unknowns."""
        return self.equation.names if self.equation else ("u",)

    @property
    def elliptic(self) -> Divergence | None:
        """The terms of the equation, if it has a weak form."""
        if self.equation and not self.equation.lacks_weak_form:
            return self.equation.divergence
        return None

    def require_equation(self) -> Equation:
        """Return the equation, for code that no fit reaches."""
        assert self.equation is not None
        return self.equation

    def require_elliptic(self) -> Divergence:
        """Return the terms of the equation, for code that only a weak form reaches."""
        assert self.elliptic is not None
        return self.elliptic

    @property
    def is_plain(self) -> bool:
        """Whether it is an elliptic equation on a box, with a scalar diffusion and one condition on
        each face.
        """
        if not (
            self.equation
            and self.elliptic
            and self.elliptic.diffusion.is_scalar
            and self.domain.is_box
        ):
            return False
        return all(part.found is None for part in self.equation.boundary)

    @property
    def variables(self) -> Variables | None:
        """Return the names of the network's inputs and outputs, or None for plain coordinates."""
        domain = self.domain
        if domain.time or domain.axes or self.names != ("u",):
            return domain.variables(self.names)
        return self.samples.variables if self.samples else None

    @property
    def tables(self) -> list[Tabulated]:
        """Return the tables that the problem's formulas call."""
        field = next(self.equation.fields())[0] if self.equation else self.target
        return field.tables if field else []

    @property
    def origins(self) -> list[Origin]:
        """Return where the samples or the observations came from."""
        if self.equation and self.equation.observations is not None:
            return [self.equation.observations.origin]
        return [self.samples.origin] if self.samples else []

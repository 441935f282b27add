"""What `analyze` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epiloop.analysis.equilibria import Equilibrium
from epiloop.analysis.identifiability.observability import Observability
from epiloop.analysis.lyapunov.certificate import Certificate
from epiloop.analysis.outbreak import Outbreak
from epiloop.analysis.sensitivity.local import Locus
from epiloop.analysis.sensitivity.sobol import Sobol
from epiloop.analysis.structure import Structure
from epiloop.model.expressions.tree import Floats
from epiloop.result import Result


@dataclass(frozen=True)
class R0Formula:
    """`values` gives each symbol's value, and `meanings` explains those that are not parameters."""

    text: str
    latex: str
    values: Mapping[str, float]
    meanings: Mapping[str, str]

    def _repr_latex_(self) -> str:
        return f"$R_0 = {self.latex}$"


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """F, V and K = F V⁻¹, with rows and columns in the order of `states`."""

    states: tuple[str, ...]
    F: Floats
    V: Floats
    K: Floats


@dataclass(frozen=True)
class Phase:
    """R0 from a day on which some rate steps."""

    day: float
    R0: float


@dataclass(frozen=True, eq=False)
class Analysis(Result, view="analysis"):
    """What a model's equations imply. Rates are per day, and times in days."""

    model: str
    day: float
    verdict: tuple[str, ...]
    R0: float
    formula: R0Formula | None
    next_generation: NextGeneration | None
    perron_vector: Mapping[str, Any]
    growth_rate: float
    growth_factor: float
    doubling_time: float | None
    halving_time: float | None
    herd_immunity: float | None
    herd_immunity_alone: Mapping[str, float | None]
    phases: tuple[Phase, ...]
    elasticities: Mapping[str, float] | None
    disease_free: Equilibrium
    endemic: tuple[Equilibrium, ...]
    search: str
    certificate: Certificate | None
    why_no_certificate: str | None
    epidemic_ends: str | None
    structure: Structure
    outbreak: Outbreak | None
    loci: Mapping[str, Locus]
    sobol: Sobol | None
    observability: Observability | None
    notes: tuple[str, ...]
    _discrete: bool = field(repr=False)
    effective_R: float | None = None

    def __repr__(self) -> str:
        return "\n".join((*self.verdict, *self.notes))

"""`verify`: check a certificate against a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epiloop.analysis.lyapunov.certificate import Certificate, read_certificate, written
from epiloop.analysis.lyapunov.checker import Proof
from epiloop.analysis.lyapunov.exact_intervals import Unproved
from epiloop.analysis.request import prepared
from epiloop.files import PathLike
from epiloop.model.loading.build import ModelLike


@dataclass(frozen=True)
class Verification:
    """`statement` is what was proved, or else the step that failed. It is true or false as `holds` is."""

    holds: bool
    statement: str

    def __bool__(self) -> bool:
        return self.holds


def verify(
    model: ModelLike,
    certificate: Certificate | Mapping[str, Any] | PathLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
) -> Verification:
    """Check a certificate, or its saved JSON, against a model's equations in exact arithmetic.

    Give the `parameters` and `infected` that `analyze` was given: a certificate cannot alter the model.
    """
    loaded, values = prepared(model, parameters, infected)
    claim = read_certificate(certificate)
    try:
        statement = Proof(loaded, values, claim.invariant_set, claim.from_day).check(
            claim.linear, claim.quadratic
        )
    except Unproved as failure:
        return Verification(False, f"Not proved: {failure}.")
    except OverflowError:
        return Verification(False, "Not proved: a bound is too large to compute.")
    functions = [(each, power) for each, power in ((claim.linear, ""), (claim.quadratic, "^2")) if each]
    # Tools that rewrite JSON may reorder the weights, so the terms are compared in any order.
    if claim.statement != statement or any(
        _terms(each.function) != _terms(written(each.weights, power)) for each, power in functions
    ):
        return Verification(False, "Not proved: the certificate's words do not say what its numbers prove.")
    return Verification(True, statement)


def _terms(function: str) -> list[str]:
    return sorted(function.removeprefix("V = ").split(" + "))

"""`verify`: check a certificate against a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epiloop.analysis.lyapunov.certificate import (
    AnyCertificate,
    Certificate,
    CertificateSource,
    EllipsoidCertificate,
    EndemicCertificate,
    function_text,
    read_certificates,
    volterra_text,
)
from epiloop.analysis.lyapunov.checker import ProofChecker
from epiloop.analysis.lyapunov.contraction import check_ellipsoid
from epiloop.analysis.lyapunov.exact_field import ExactField
from epiloop.analysis.lyapunov.exact_intervals import Unproved, reason
from epiloop.analysis.lyapunov.given_function import check_function
from epiloop.analysis.lyapunov.volterra import check_endemic
from epiloop.analysis.request import load_with_parameters
from epiloop.errors import warn
from epiloop.model.definition import Model
from epiloop.model.delays import refuse_delays
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.build import ModelLike


@dataclass(frozen=True)
class Verification:
    """The outcome of `verify`. It is true or false as `holds` is.

    Attributes
    ----------
    holds : bool
        Whether the certificate is proved for the model.
    statement : str
        What was proved, or else the step that failed. In it, V is the certificate's Lyapunov function, and the
        set is its `invariant_set`.
    """

    holds: bool
    statement: str

    def __bool__(self) -> bool:
        return self.holds


def verify(
    model: ModelLike,
    certificate: CertificateSource,
    *,
    parameters: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
) -> Verification:
    """Check a certificate's Lyapunov functions against a model's equations, in exact arithmetic.

    Parameters
    ----------
    model : str, path, mapping or Model
        A catalog name, a model file or a model.
    certificate : Certificate, mapping, sequence or path
        From `analyze`: a certificate of any kind, a list of them, their saved JSON, or the JSON of the whole
        analysis. Only the numbers count, so a certificate of your own needs no `statement` or `function`.
    parameters : mapping, optional
        The parameter values that `analyze` was given. A certificate cannot alter the model.
    infected : sequence of str, optional
        The infected compartments that `analyze` was given.

    Returns
    -------
    Verification
        Whether it holds, and what was proved or which step failed.

    References
    ----------
    Shuai and van den Driessche (2013). Global stability of infectious disease models using Lyapunov functions.
    SIAM Journal on Applied Mathematics 73(4), 1513-1532.

    Examples
    --------
    >>> proof = epiloop.analyze("sir", parameters={"beta": 0.05}).certificate
    >>> epiloop.verify("sir", proof, parameters={"beta": 0.05}).holds
    True
    >>> epiloop.verify("sir", proof, parameters={"beta": 0.5}).holds
    False
    """
    loaded, values = load_with_parameters(model, parameters, infected)
    refuse_delays(loaded, "a certificate")
    claims = read_certificates(certificate)
    try:
        statements = [_check(loaded, values, claim) for claim in claims]
    except (Unproved, OverflowError, RecursionError) as failure:
        return Verification(False, f"Not proved: {reason(failure)}.")
    for claim, statement in zip(claims, statements, strict=True):
        if claim.statement not in ("", statement):
            warn('the certificate\'s "statement" is not what its numbers prove, so it was ignored')
        # Tools that rewrite JSON may reorder the weights, so the terms are compared in any order.
        if any(given and _terms(given) != _terms(derived) for given, derived in _functions(claim)):
            warn('the certificate\'s "function" is not what its weights give, so it was ignored')
    return Verification(True, " ".join(statements))


def _check(model: Model, values: Mapping[str, Floats], claim: AnyCertificate) -> str:
    if isinstance(claim, Certificate):
        proof = ProofChecker(model, values, claim.invariant_set, claim.from_day, claim.level)
        return proof.check(claim.linear, claim.quadratic)
    field = ExactField(model, values, claim.from_day)
    if isinstance(claim, EndemicCertificate):
        return check_endemic(field, *map(field.by_cell, (claim.equilibrium, claim.volterra, claim.squares)))
    if isinstance(claim, EllipsoidCertificate):
        return check_ellipsoid(field, claim)
    return check_function(model, values, claim)


def _functions(claim: AnyCertificate) -> list[tuple[str, str]]:
    """Each function as the certificate writes it, and as its numbers give it."""
    if isinstance(claim, EndemicCertificate):
        return [(claim.function, volterra_text(claim.equilibrium, claim.volterra, claim.squares))]
    functions = ((claim.linear, ""), (claim.quadratic, "^2")) if isinstance(claim, Certificate) else ()
    return [(each.function, function_text(each.weights, power)) for each, power in functions if each]


def _terms(function: str) -> list[str]:
    return sorted(function.removeprefix("V = ").split(" + "))

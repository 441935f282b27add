"""R0 in closed form, from the symbolic next-generation matrix K = F V⁻¹.

The spectral radius of K is the largest among its irreducible blocks. That of a block of rank one is its trace, and
that of a 2 by 2 block is a root of its characteristic polynomial. The equations become SymPy objects node by node:
no text is ever parsed by SymPy.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from epiloop.analysis.eigenvalues import spectral_abscissa
from epiloop.analysis.next_generation import infected_terms, with_trace
from epiloop.analysis.parameters import values_in_force, with_fixed_parameters
from epiloop.analysis.results import MatrixFormulas, R0Formula
from epiloop.analysis.threshold import Threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.backends.sympy import SympyConverter, sympy_number
from epiloop.compiler.ir.derivatives import derivative
from epiloop.model.definition import RESTRICTION
from epiloop.model.expressions.operations import GROUP_SUMS, JUMPS
from epiloop.model.expressions.tree import Floats

SECONDS = 2.0
_LONGEST = 3000
# A polynomial with more terms is slow to factor, and its factors are too long to be the shortest form.
_MOST_FACTORED = 20
# Matrices are shown for so many infected states, with entries of so many characters.
_MOST_SHOWN = 6
_LONGEST_ENTRY = 200


class _NoFormula(BaseException):
    """Not an Exception, so that no handler inside SymPy can swallow the time limit."""


def formula(vector_field: VectorField, found: Threshold, seconds: float = SECONDS) -> R0Formula | None:
    """None where no closed form is found in time. Whatever is returned has been checked against the number."""
    best = None
    with suppress(_NoFormula), _time_limit(seconds):
        symbolic = _Symbolic(with_fixed_parameters(vector_field, values_in_force(vector_field)), found)
        for form in symbolic.forms():
            text = _text(form)
            if len(text) < (len(best.text) if best else _LONGEST) and symbolic.agrees(form):
                best = R0Formula(text, sp.latex(form), *symbolic.legend(form))
    return best


def matrix_formulas(vector_field: VectorField, found: Threshold) -> MatrixFormulas | None:
    """F, V, K and the eigenvalues of F - V, where they are short. Each is checked against its numbers."""
    if vector_field.model.groups > 1 or found.subsystem.size > _MOST_SHOWN:
        return None
    unit = vector_field.model.time_unit
    F_numbers, V_numbers = (unit.days * each[0] for each in found.subsystem.dense())
    with suppress(_NoFormula), _time_limit(SECONDS):
        symbolic = _Symbolic(with_fixed_parameters(vector_field, values_in_force(vector_field)), found)
        F, V = (_number(float(unit.days)) * each for each in symbolic.matrices())

        def shown(matrix: sp.Matrix, numbers: Floats) -> tuple[tuple[str, ...], ...] | None:
            texts = tuple(tuple(map(_text, row)) for row in matrix.tolist())
            is_short = max(len(text) for row in texts for text in row) <= _LONGEST_ENTRY
            return texts if is_short and _is_close(symbolic.numbers(matrix), numbers) else None

        if not ((F_text := shown(F, F_numbers)) and (V_text := shown(V, V_numbers))):
            return None
        K = (F @ V.LUsolve(sp.eye(V.rows))).applyfunc(sp.factor_terms)
        shift = int(vector_field.model.discrete)
        roots = sp.Matrix([_eigenvalues(F - V + shift * sp.eye(V.rows))])
        # The characteristic polynomials are compared, as eigenvalues that nearly tie are ill-conditioned.
        expected = np.poly(F_numbers - V_numbers + shift * np.eye(V.rows))
        is_right = len(roots) and _is_close(np.poly(symbolic.numbers(roots)[0]), expected)
        eigenvalues = shown(roots, symbolic.numbers(roots)) if is_right else None
        return MatrixFormulas(
            tuple(vector_field.labels[at] for at in vector_field.infected),
            F_text,
            V_text,
            shown(K, np.linalg.solve(V_numbers.T, F_numbers.T).T),
            eigenvalues[0] if eigenvalues else None,
            *symbolic.legend(F.row_join(V)),
            unit.name,
        )
    return None


def _eigenvalues(matrix: sp.Matrix) -> list[sp.Expr]:
    """Those of each irreducible block. None at all if a block has over two rows."""
    roots = []
    for members in matrix.strongly_connected_components():
        block = matrix[members, members]
        if len(members) > 2:
            return []
        if len(members) == 1:
            roots.append(block[0])
        else:
            a, b, c, d = block
            root = sp.sqrt((a - d) ** 2 + 4 * b * c)
            roots += [sp.Mul(sp.S.Half, a + d + sign * root, evaluate=False) for sign in (1, -1)]
    return roots


def _text(form: sp.Expr) -> str:
    return str(sp.sstr(form)).replace("**", "^").replace("Max(", "max(").replace("Min(", "min(")


def _is_close(found: ArrayLike, expected: ArrayLike) -> bool:
    return np.allclose(found, expected, rtol=1e-8, atol=1e-12 * np.abs(expected).max())


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Counts this thread's processor time, so a busy machine gives the same answer. Signals need the main thread."""
    end = time.thread_time() + seconds
    before = sys.gettrace()
    calls = 0

    def watch(*_: object) -> None:
        nonlocal calls
        if not (calls := calls + 1) % 256 and time.thread_time() > end:
            raise _NoFormula

    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(before)


def _number(value: float) -> sp.Expr:
    if not np.isfinite(value):
        raise _NoFormula
    return sympy_number(value)


def _terms(expression: sp.Expr) -> int:
    """At least as many terms as a polynomial has once it is expanded."""
    if expression.is_Add:
        return sum(map(_terms, expression.args))
    return math.prod(map(_terms, expression.args)) if expression.is_Mul else 1


@lru_cache(maxsize=256)  # a model keeps its formula when its numbers change
def _factored(expression: sp.Expr) -> sp.Expr:
    parts = sp.Mul.make_args(sp.together(expression))
    return sp.factor(expression) if max(map(_terms, parts)) <= _MOST_FACTORED else expression


class _Symbolic(SympyConverter):
    def __init__(self, vector_field: VectorField, found: Threshold) -> None:
        self.vector_field = vector_field
        self.found = found
        system = vector_field.system
        super().__init__(system.graph, {})
        self.values: dict[sp.Symbol, float] = {}
        self.meanings: dict[str, str] = {}
        self.names = {each.node: each.name for each in system.inputs}
        self.near = vector_field.known(with_trace(vector_field, found.state))
        # With one matrix and the same rates in every group, the matrix acts as its leading eigenvalue.
        self.mixing: sp.Expr | None = None
        state = found.state[0]
        people = state[system.people].sum(axis=0)
        if system.dynamics.travels or not people.all():
            raise _NoFormula
        size = self._symbol("N", float(people.mean()), "the people in the disease-free state")
        self.known[next(iter(system.size))] = size
        for label, leaf, shares in zip(
            vector_field.labels, vector_field.variables, state / people, strict=True
        ):
            if np.ptp(shares) > 1e-12:
                raise _NoFormula
            share = float(shares[0])
            meaning = f"the share in {label} in the disease-free state"
            if label in system.model.not_people:
                meaning = f"{label} for each person in the disease-free state"
            name = f"share_{label.replace(' ', '_')}"
            self.known[leaf] = size * (int(share) if share in (0, 1) else self._symbol(name, share, meaning))

    def _symbol(self, name: str, value: float, meaning: str = "") -> sp.Expr:
        while meaning and name in self.vector_field.model.parameters:
            name += "_"
        symbol = sp.Symbol(name)
        self.values[symbol] = value
        self.meanings |= {name: meaning} if meaning else {}
        return symbol

    def _value(self, index: int) -> float:
        values = evaluate(self.graph, [index], self.near, self.vector_field.model.groups)[index]
        if np.ptp(values):
            raise _NoFormula
        return float(values.flat[0])

    def _constant(self, value: float) -> sp.Expr:
        """A rate that is a short number in the file's unit of time stays exact, so that the unit cancels."""
        days = self.vector_field.model.time_unit.days
        stated = _number(float(f"{value * days:.15g}"))
        return (
            stated / _number(float(days))
            if stated.is_Rational and _number(value).is_Float
            else _number(value)
        )

    def translate(self, index: int) -> sp.Expr:
        node = self.graph[index]
        if node.op == "input" and (name := self.names[index]):
            value = self._value(index)
            return self._symbol(name, value) if value or name.partition(".")[0] != RESTRICTION else sp.S.Zero
        if node.op == "time":
            return self._symbol("t", self._value(index), "the day")
        if not node.args or node.op in JUMPS:
            return self._constant(self._value(index))
        if node.op == "where":
            test = (
                evaluate(self.graph, node.args[:1], self.near, self.vector_field.model.groups)[node.args[0]]
                != 0
            )
            if test.any() != test.all():
                raise _NoFormula
            return self.convert(node.args[1 if test.all() else 2])
        if node.op not in GROUP_SUMS:
            return super().translate(index)
        summed = self.convert(node.args[0])
        if summed != 0 and (node.op == "total" or len(self.graph.matrices) > 1):
            raise _NoFormula
        if self.mixing is None and summed != 0:
            meaning = "the largest eigenvalue of the contact matrix"
            self.mixing = self._symbol("lambda_max", spectral_abscissa(self.graph.matrices[0]), meaning)
        return summed * (self.mixing or 0)

    def matrices(self) -> tuple[sp.Matrix, sp.Matrix]:
        vector_field = self.vector_field
        F = sp.zeros(len(vector_field.infected))
        V = F.copy()
        listed = infected_terms(vector_field)
        for column, state in enumerate(vector_field.infected):
            derivatives = derivative(
                self.graph, [term.people for term in listed], {vector_field.variables[state]: self.graph.one}
            )
            for term, node in zip(listed, derivatives, strict=True):
                for row, count in term.changes if node != self.graph.zero else ():
                    entry = _number(float(count)) * self.convert(node)
                    (F if term.is_new else V)[row, column] += entry if term.is_new else -entry
        if F.has(sp.nan, sp.zoo) or V.has(sp.nan, sp.zoo):
            raise _NoFormula
        return F, V

    def forms(self) -> Iterator[sp.Expr]:
        """The same formula, ever more simplified."""
        F, V = self.matrices()
        entered = [row for row in range(F.rows) if any(F[row, :])]
        if not entered:
            yield sp.S.Zero
            return
        residence_times = V.LUsolve(sp.eye(F.rows)[:, entered])
        F = F[entered, :]
        # The matrix's pattern and ranks are those for parameters in general, not for these values alone.
        spread = np.random.default_rng(0).uniform(0.9, 1.0, len(self.values))
        # An exponent keeps its value, since a negative number has only whole powers.
        exponents = {each for power in F.atoms(sp.Pow) | V.atoms(sp.Pow) for each in power.exp.free_symbols}
        generic = {
            each: sympy_number(value) if each in exponents else sp.Float((value or 0.5) * by)
            for (each, value), by in zip(self.values.items(), spread, strict=True)
        }
        try:
            numbers = np.array(F.xreplace(generic) @ residence_times.xreplace(generic), dtype=float)
        except TypeError:
            raise _NoFormula from None
        _, labels = csgraph.connected_components(csr_array(numbers), connection="strong")
        blocks = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
        for each_term, whole in ((sp.S, sp.factor_terms), (_factored, sp.factor_terms), (sp.S, _factored)):

            def entry(row: int, column: int, tidy: Callable[[sp.Expr], sp.Expr] = each_term) -> sp.Expr:
                return sp.Add(*(tidy(F[row, at] * residence_times[at, column]) for at in range(F.cols)))

            roots = []
            for members in blocks:
                trace = whole(sp.Add(*(entry(at, at) for at in members)))
                if np.linalg.matrix_rank(numbers[np.ix_(members, members)], rtol=1e-11) <= 1:
                    roots.append(trace)
                elif len(members) == 2:
                    (a, b), (c, d) = ([whole(entry(row, column)) for column in members] for row in members)
                    roots.append(
                        sp.sqrt(b * c) if trace == 0 else (trace + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
                    )
                else:
                    raise _NoFormula
            roots = [root for root in roots if root != 0] or [sp.S.Zero]
            yield roots[0] if len(roots) == 1 else sp.Max(*roots, evaluate=False)

    def legend(self, form: sp.Expr) -> tuple[dict[str, float], dict[str, str]]:
        """The value of each symbol in it, and the meaning of those that are not parameters."""
        values = {each.name: self.values[each] for each in sorted(form.free_symbols, key=str)}
        return values, {name: text for name, text in self.meanings.items() if name in values}

    def numbers(self, matrix: sp.Matrix) -> Floats:
        values = {each: sp.Float(value) for each, value in self.values.items()}
        try:
            return np.asarray(np.array(matrix.xreplace(values), dtype=complex).real, dtype=float)
        except TypeError:
            raise _NoFormula from None

    def agrees(self, form: sp.Expr) -> bool:
        value = form.xreplace({each: sp.Float(value) for each, value in self.values.items()}).evalf()
        return bool(value.is_real and abs(value - self.found.R0) <= 1e-8 * self.found.R0)

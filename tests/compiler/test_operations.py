"""Every operation in the table means the same in each back end, and has the properties that the table states."""

import ctypes
import itertools

import casadi as ca
import libsbml
import numpy as np
import pytest
import sympy as sp

import epiloop
from epiloop.compiler.backends.casadi import symbolic
from epiloop.compiler.backends.llvm.codegen import Kernel, module_text
from epiloop.compiler.backends.llvm.instructions import Workspace
from epiloop.compiler.backends.llvm.kernels import machine_code
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.backends.sympy import SympyConverter
from epiloop.compiler.ir.derivatives import partial_derivatives
from epiloop.compiler.ir.graph import Graph, Level
from epiloop.compiler.lowering.scope import Scope
from epiloop.model.expressions.operations import OPERATIONS, PRIMITIVES, Monotonicity, Smoothness
from epiloop.model.expressions.tree import call
from epiloop.sbml.exporting import markup

# Both signs, zero, ties, and the edges and outside of every domain.
VALUES = (-2.0, -1.0, -0.4, 0.0, 0.3, 1.0, 2.5)


class Case:
    """One primitive of variables, at every combination of `values` where its result is finite."""

    def __init__(self, name, values=VALUES):
        count = len(PRIMITIVES[name].partials)
        self.graph = Graph()
        self.leaves = [self.graph.leaf("variable", at, Level.STATE) for at in range(count)]
        self.node = self.graph.add(name, *self.leaves)
        self.all_points = np.array(list(itertools.product(values, repeat=count)))
        self.points = self.all_points[np.isfinite(self.at(self.all_points))]
        self.expected = self.at(self.points)

    def at(self, points, node=None):
        node = self.node if node is None else node
        found = evaluate(self.graph, [node], dict(zip(self.leaves, points.T, strict=True)), 1)[node]
        return np.broadcast_to(found, len(points))


def by_llvm(case, points):
    kernels = {"f": (Kernel(scalar=[case.node]), Workspace())}
    engine = machine_code(module_text(case.graph, kernels, 1, False, 1))
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_double] * 2, *[ctypes.c_void_p] * 4)
    kernel = signature(engine.get_function_address("f"))
    found = np.zeros((len(points), 1))
    for point, out in zip(np.ascontiguousarray(points), found, strict=True):
        kernel(0, 0, point.ctypes.data, out.ctypes.data, None, None)
    return found[:, 0]


def by_casadi(case, points):
    symbols = [ca.SX.sym("x") for _ in case.leaves]
    result = symbolic(case.graph, [case.node], dict(zip(case.leaves, symbols, strict=True)), 1)
    function = ca.Function("f", symbols, result)
    return [float(function(*point)) for point in points]


def by_sympy(case, points):
    symbols = sp.symbols(f"x:{len(case.leaves)}", real=True)
    result = SympyConverter(case.graph, dict(zip(case.leaves, symbols, strict=True))).convert(case.node)
    exact = (dict(zip(symbols, map(sp.Rational, point), strict=True)) for point in points)
    return [float(result.xreplace(point)) for point in exact]


@pytest.mark.parametrize("back_end", [by_llvm, by_casadi, by_sympy])
@pytest.mark.parametrize("name", PRIMITIVES)
def test_each_back_end_agrees_with_numpy(name, back_end):
    case = Case(name)
    np.testing.assert_allclose(back_end(case, case.points), case.expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", PRIMITIVES)
def test_machine_code_passes_on_nan_and_infinity_as_numpy_does(name):
    case = Case(name, (*VALUES, np.nan, np.inf))
    np.testing.assert_allclose(by_llvm(case, case.all_points), case.at(case.all_points), rtol=1e-12)


def points_of(operation):
    return itertools.product((-0.4, 0.0, 0.3, 0.8), repeat=operation.arity[0])


@pytest.mark.parametrize("name", [name for name, each in OPERATIONS.items() if each.mathml])
def test_libsbml_gives_the_mathml_element_the_same_value(name):
    operation = OPERATIONS[name]
    for point in points_of(operation):
        with np.errstate(all="ignore"):
            expected = float(operation.numpy(*point))
        formula = markup.apply(operation.mathml, *map(markup.number, point))
        tree = libsbml.readMathMLFromString(
            f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
        )
        assert libsbml.SBMLTransforms.evaluateASTNode(tree) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "name", [name for name, each in OPERATIONS.items() if each.numpy and not each.partials]
)
def test_an_operation_keeps_its_value_when_it_is_written_in_primitives(name):
    scope = Scope(epiloop.load("sir"))
    for point in points_of(OPERATIONS[name]):
        with np.errstate(all="ignore"):
            expected = float(OPERATIONS[name].numpy(*point))
        assert scope.graph[scope.lower(call(name, *point))].data == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("name", PRIMITIVES)
def test_partial_derivatives_match_central_differences(name):
    case = Case(name, (0.3, 0.8) if name == "^" else (-0.4, 0.3, 0.8))
    points = np.array([point for point in case.points if len(set(point)) == len(point)])
    steps = 1e-6 * np.eye(len(case.leaves))
    for partial, step in zip(partial_derivatives(case.graph, case.node), steps, strict=True):
        difference = (case.at(points + step) - case.at(points - step)) / 2e-6
        np.testing.assert_allclose(case.at(points, partial), difference, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", PRIMITIVES)
def test_the_stated_properties_hold(name):
    operation = PRIMITIVES[name]
    case = Case(name)
    rises = (case.points[:, None] >= case.points).all(axis=2)
    changes = (case.expected[:, None] - case.expected)[rises]
    if operation.monotonicity is not Monotonicity.NEITHER:
        sign = 1 if operation.monotonicity is Monotonicity.INCREASING else -1
        assert (sign * changes >= 0).all()
    if operation.domain:
        low, high = operation.domain
        outside = ((case.all_points < low) | (case.all_points > high))[:, 0]
        np.testing.assert_array_equal(np.isnan(case.at(case.all_points)), outside)
    if operation.smoothness is Smoothness.JUMP:
        assert (case.expected % 1 == 0).all()
    assert operation.can_fail or len(case.points) == len(case.all_points)

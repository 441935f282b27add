import numpy as np
import pytest

from epiloop.differences import finite_differences
from epiloop.inference.transforms import Asinh, Identity, Log, Logit


def product_and_square(points):
    return np.stack([points[..., 0] * points[..., 1], points[..., 0] ** 2, points[..., 1]], axis=-1)


@pytest.mark.parametrize(("scheme", "error"), [("forward", 2e-6), ("paired", 2e-6), ("central", 1e-8)])
def test_each_scheme_gives_the_jacobian_of_every_point(scheme, error):
    points = np.array([[1.0, 2.0], [-3.0, 0.5]])
    values, jacobians = finite_differences(product_and_square, points, 1e-6, scheme)
    assert values == pytest.approx(product_and_square(points))
    assert jacobians == pytest.approx(np.array([[[y, x], [2 * x, 0], [0, 1]] for x, y in points]), abs=error)


@pytest.mark.parametrize("scheme", ["forward", "paired", "central"])
def test_no_step_leaves_the_bounds(scheme):
    def square(points):
        return np.where((points >= 0) & (points <= 1), points**2, np.nan)

    _, jacobian = finite_differences(square, np.array([0.0, 1.0]), 1e-6, scheme, low=0.0, high=1.0)
    assert jacobian == pytest.approx(np.diag([0.0, 2.0]), abs=2e-6)


@pytest.mark.parametrize("transform", [Identity(), Log(1.0), Logit(1.0, 5.0), Asinh(0.3)])
def test_a_transform_has_its_inverse_and_derivative(transform):
    values = np.array([1.1, 2.0, 4.9])
    positions = transform.forward(values)
    assert transform.inverse(positions) == pytest.approx(values)
    slopes = (transform.inverse(positions + 1e-6) - transform.inverse(positions - 1e-6)) / 2e-6
    assert transform.derivative(positions) == pytest.approx(slopes)

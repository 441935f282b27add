"""The observation model's parts, against SciPy."""

import numpy as np
import pytest
from scipy import integrate, stats

from epiloop.observation.delay import discretised_gamma
from epiloop.observation.families import FAMILIES, Family

DISPERSION = 0.2
SCIPY = {"poisson": stats.poisson, "negative-binomial": lambda mean: stats.nbinom(5, 5 / (5 + mean))}
COUNTS = np.array([0.0, 1, 7, 40, 900])
MEANS = np.array([0.3, 4, 7.001, 25, 1000])


@pytest.mark.parametrize("name", SCIPY)
def test_a_family_has_scipys_log_pmf_and_variance(name):
    assert FAMILIES[name].log_density(COUNTS, MEANS, DISPERSION) == pytest.approx(
        SCIPY[name](MEANS).logpmf(COUNTS)
    )
    assert FAMILIES[name].variance(MEANS, DISPERSION) == pytest.approx(SCIPY[name](MEANS).var())


@pytest.mark.parametrize("derived", [False, True])
@pytest.mark.parametrize("name", SCIPY)
def test_squared_residuals_are_the_deviance_in_closed_form_or_derived(name, derived):
    family = FAMILIES[name]
    if derived:
        family = type("Derived", (Family,), {"log_pdf": family.log_pdf, "variance": family.variance})()

    def exact(means):
        deviance = 2 * (SCIPY[name](COUNTS).logpmf(COUNTS) - SCIPY[name](means).logpmf(COUNTS))
        return np.sign(means - COUNTS) * np.sqrt(deviance)

    residuals, derivatives = family.residuals(COUNTS, MEANS, DISPERSION)
    assert residuals == pytest.approx(exact(MEANS), abs=1e-6)
    assert derivatives == pytest.approx((exact(MEANS + 0.01) - exact(MEANS - 0.01)) / 0.02, rel=1e-3)


@pytest.mark.parametrize("name", SCIPY)
def test_samples_have_the_familys_distribution(name):
    draws = FAMILIES[name].sample(np.full(10_000, 12.0), DISPERSION, np.random.default_rng(0))
    for count in (6, 12, 18):
        # Four standard errors of a proportion.
        assert np.mean(draws <= count) == pytest.approx(SCIPY[name](12.0).cdf(count), abs=4 * 0.005)


@pytest.mark.parametrize(("mean", "sd"), [(4, 2), (1.5, 3)])
def test_the_discretised_gamma_is_that_of_an_event_uniform_within_its_day(mean, sd):
    cdf = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf
    exact = [integrate.quad(lambda u, k=k: cdf(k + 1 - u) - cdf(k - u), 0, 1)[0] for k in range(5)]
    assert discretised_gamma(mean, sd, 5) == pytest.approx(exact, abs=1e-8)

"""Models unlike the catalog's: vectors, water, infection at birth, and other ways to write incidence."""

import pytest

from epiloop import analyze
from epiloop.errors import InputError

approx = pytest.approx


def model(compartments, infected, *flows, **rest):
    """Each flow is "from>to: rate", or "from>to= total"."""
    table = {}
    for at, text in enumerate(flows):
        ends, value = text.split(" ", 1)
        table[f"f{at}"] = {
            key: end for key, end in zip(("from", "to"), ends[:-1].split(">"), strict=True) if end
        }
        table[f"f{at}"]["total" if ends[-1] == "=" else "rate"] = value
    rest = rest if "initial" in rest else {"population": 1000, "initial": {"I": 1}} | rest
    return {"compartments": compartments.split(), "infected": infected.split(), "flows": table} | rest


WATER = ("S>I: 0.0001 * (I + W)", ">W= 2 * I", "W>: 0.5")


def test_what_is_shed_into_water_is_no_new_case():
    # Tien and Earn (2010): 0.4 direct infections and 1.6 through water, with the final size of an SIR model.
    result = analyze(model("S I R W", "I W", *WATER, "I>R: 0.25"))
    assert (result.R0, result.herd_immunity) == approx((2, 0.5))
    assert result.outbreak.final_size == approx(0.7971541, abs=1e-5)
    assert result.outbreak.peaks[0].infected < 160
    assert result.outbreak.series["linearised"][1] == approx(result.outbreak.series["infected"][1], rel=1e-3)


def test_shedding_is_no_way_out():
    with pytest.raises(InputError, match='people in "I" never leave'):
        analyze(model("S I W", "I W", *WATER))


def test_immunity_in_hosts_alone_must_undo_both_generations():
    flows = ["S>I: 0.15 * J / (S + I)", "I>S: 0.05", "M>J: 0.12 * I / (S + I)", "J>M: 0.1"]
    result = analyze(model("S I M J", "I J", *flows, initial={"S": 990, "I": 10, "M": 5000}))
    assert (result.R0, result.herd_immunity) == approx((18**0.5, 1 - 18**-0.5))
    assert result.herd_immunity_alone == approx({"S": 17 / 18, "M": 17 / 18})


@pytest.mark.parametrize(("born", "needed"), [(0.05, 0.75), (0.15, None)])
def test_immunity_does_not_stop_infection_at_birth(born, needed):
    result = analyze(model("S I R", "I", "S>I: 0.2 * contact(I)", "I>R: 0.1", f">I= {born} * I"), days=10)
    assert (result.R0, result.herd_immunity) == approx((2 + 10 * born, needed))


@pytest.mark.parametrize("latent", [["E>I: 0.2"], ["E>P: 0.2", "P>I: 0.5", "E>S: 0.1"]])
def test_an_unlisted_latent_compartment_is_named(latent):
    with pytest.raises(InputError, match='into "E", which is not listed'):
        analyze(model("S E P I R", "I", "S>E: 0.3 * contact(I)", *latent, "I>R: 0.1"))


@pytest.mark.parametrize("imports", [0, 1e-6])
def test_caution_is_not_latency(imports):
    flows = [
        f"S>I: 0.3 * contact(I) + {imports}",
        "S>C: contact(I)",
        "C>S: 0.1",
        f"C>I: {imports}",
        "I>R: 0.1",
    ]
    assert approx(3) == analyze(model("S C I R", "I", *flows), days=10).R0


def test_a_population_that_grows_without_limit_keeps_its_start():
    result = analyze(model("S I R", "I", "S>I: 0.00005 * I", "I>R: 0.1", ">S= 0.01 * S"), days=10)
    assert (result.R0, result.certificate) == (approx(0.5), None)


@pytest.mark.parametrize(
    ("infection", "rest"),
    [
        ("S>I: 0.09 * I / (S + I + R)", {}),
        ("S>I= 0.09 * S * I / (S + I + R)", {}),
        ("S>I: 1 - exp(-0.00009)^I", {"time": "discrete"}),
    ],
)
def test_other_forms_of_incidence_are_certified(infection, rest):
    result = analyze(model("S I R D", "I", infection, "I>R: 0.05", "I>D: 0.05", "R>S: 0.01", **rest), days=10)
    assert result.certificate.linear.decay_rate == approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    "second",
    [
        "R>I: 0.4 * I / (S + I + R)",
        # Each term is below 0.1 I by itself, but their divisors differ, so they add up.
        "R>I: 0.08 * I / (I + R + V)",
        "R>I= 0.08 * R * I / (I + R + V)",
        "R>I: 0.08 * I / (S + I)",
    ],
)
def test_shares_do_not_hide_reinfection(second):
    flows = ["S>I: 0.08 * I / (S + I + V)", second, "I>R: 0.1", "R>S: 0.01"]
    written = model("S V I R", "I", *flows)
    written["initial"]["V"] = 10
    result = analyze(written, days=10)
    assert result.R0 < 1
    assert result.certificate is None


def test_an_accumulator_hides_no_endemic_equilibrium():
    flows = ["S>I: 0.0003 * I", "I>R: 0.1", "R>S: 0.01", ">C= 0.0003 * S * I"]
    (found,) = analyze(model("S I R C", "I", *flows), days=10).endemic
    assert found.stable
    assert found.state == approx({"S": 1000 / 3, "I": 2000 / 33, "R": 20000 / 33, "C": float("inf")})

    flows = [">S= 10", "S>I: 0.0003 * I", "I>D: 0.1", "S>D: 0.01"]
    (found,) = analyze(model("S I D", "I", *flows), days=10).endemic
    assert found.state == approx({"S": 1000 / 3, "I": 200 / 3, "D": float("inf")})

"""Settings that mean nothing, or that no run could finish with, are refused by name."""

import pytest

import epiloop

THRESHOLD = {"kind": "threshold", "watch": "I", "on": 100, "off": 50}
LEVELS = {"kind": "levels", "watch": "I", "levels": {"restriction": [0, 0.5]}}


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (THRESHOLD | {"on": "1/0"}, '"on" is inf'),
        (LEVELS | {"edges": ["0/0"]}, '"edge_1" is '),
        (THRESHOLD | {"sensor": {"among": -5, "false_positive": 0.1}}, '"among" is -5'),
        (THRESHOLD | {"sensor": {"among": "-N"}}, '"among" is -'),
    ],
)
def test_a_policy_needs_sound_numbers(policy, words):
    with pytest.raises(epiloop.EpiloopError, match=words):
        epiloop.simulate({"extends": "sir", "policy": policy}, 5)


def test_an_mpc_review_is_checked_when_the_model_is_read():
    goal = {"controls": {"restriction": [0, 1]}, "always": ["I <= 1000"]}
    model = {"extends": "sir", "goal": goal, "policy": {"kind": "mpc", "watch": "I", "review": 3651}}
    with pytest.raises(epiloop.InputError, match='"review" is 3651, and must be from 0 to 3650'):
        epiloop.load(model)


def test_a_model_without_people_is_not_written(cli, tmp_path):
    result = cli("convert", "sir", "--set", "population=0", "--out", tmp_path / "empty.toml")
    assert result.exit_code == 2
    assert "population must be above 0" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "agents",
    [
        {"layers": {"community": {"contacts": 1e19}}},
        {"layers": {"household": {"contacts": 1e19}}},
        {"testing": {"rate": {"I": 1e19}}},
    ],
)
def test_endless_contacts_and_tests_are_refused(agents):
    model = {"extends": "sir", "population": 200, "initial": {"I": 5}, "agents": agents}
    with pytest.raises(epiloop.InputError, match="S021"):
        epiloop.simulate(model, 5, seed=1)

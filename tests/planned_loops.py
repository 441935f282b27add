"""The real planner, disturbed from rest, for checking the linear loop that `analyze` gives it."""

import numpy as np

import epiloop
from epiloop.control.mpc.controller import decide

ASSUMED_DELAY = 7
GOAL = {"controls": {"restriction": [0, 0.8]}, "minimize": "restriction", "always": ["I / N <= 0.02"]}
SENSOR = {"watch": "I / N", "sensor": {"delay": ASSUMED_DELAY}}


def planned(model, review, horizon):
    return model | {"policy": SENSOR | {"kind": "mpc", "review": review, "horizon": horizon}, "goal": GOAL}


def disturbed_run(model, state, delay, resting, swinging):
    """The infected at each review: `resting` of them, and then `swinging` more with reports that are `delay` late.

    A sensor's delay cannot change within a run, so a rule passes the reports on to the planner. It makes those of
    one review 2% too high.
    """
    model = model | {"initial": {name: value for name, value in state.items() if name != "S"}}
    policy = model["policy"]
    review = policy["review"]
    assumed = epiloop.load(model).policies[0].assumed
    settings = {"doubt": 0.2, "drift": 0.005, "caution": 3.0, "until": 0.0, "horizon": policy["horizon"]}
    rested = resting * review

    def rule(seen):
        days = np.arange(seen.day + 1)
        reports = np.interp(days - (days > rested) * (delay - ASSUMED_DELAY), days, seen.reports["I / N"])
        reports *= 1 + 0.02 * ((days > rested) & (days <= rested + review))
        told = epiloop.Review(seen.day, {"I / N": reports}, seen.memory)
        return decide(assumed, told, np.array([[0, 0.8]]), period=float(review), **settings)

    passed_on = model | {"policy": SENSOR | {"rule": rule, "review": review}}
    infected = epiloop.simulate(passed_on, rested + swinging * review)["I"].values.ravel()[::review]
    return infected[: resting + 1], infected[resting + 1 :]


def leading_root(infected, review):
    """By the matrix pencil method, on changes over two reviews, which are free of the back-off's ripple."""
    swings = infected[2:] - infected[:-2]
    hankel = np.lib.stride_tricks.sliding_window_view(swings, len(swings) // 2)
    modes = np.linalg.svd(hankel)[0][:, :2]
    multiplier = np.linalg.eigvals(np.linalg.pinv(modes[:-1]) @ modes[1:]).astype(complex)[0]
    root = np.log(multiplier) / review
    return complex(root.real, abs(root.imag))

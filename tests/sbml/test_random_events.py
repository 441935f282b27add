"""Random events that coincide, wait and trigger each other, against a plain reading of SBML's rules."""

import math
import os

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sbml.test_import import sbml

import epiloop

DAYS = 8
START = {"f": 0.0, "g": 0.0, "x": 1.0, "y": 2.0, "C": 3.0, "town": 1.0}
CROSSING = math.log(3) / 0.45  # when J, which grows from 10 at 45% a day, passes 30
TRIGGERS = {
    "time >= 0": lambda s: True,
    "time >= 1.25": lambda s: s["time"] >= 1.25,
    "time >= 2.25": lambda s: s["time"] >= 2.25,
    "2 * time >= 6.5": lambda s: s["time"] >= 3.25,
    "time >= 1.25 && f < 0.5": lambda s: s["time"] >= 1.25 and s["f"] < 0.5,
    "f > 0": lambda s: s["f"] > 0,
    "f < 0.5": lambda s: s["f"] < 0.5,
    "g == 1": lambda s: s["g"] == 1,
    "x > 6.3": lambda s: s["x"] > 6.3,
    "J > 30": lambda s: s["time"] >= CROSSING,
    "30 < J && g < 0.5": lambda s: s["time"] >= CROSSING and s["g"] < 0.5,
}
# C is kept as an amount, and stands for its concentration in formulas.
FORMULAS = {
    "0": lambda s: 0,
    "1": lambda s: 1,
    "4": lambda s: 4,
    "f": lambda s: s["f"],
    "1 - f": lambda s: 1 - s["f"],
    "2 * x": lambda s: 2 * s["x"],
    "x + y": lambda s: s["x"] + s["y"],
    "C + x": lambda s: s["C"] / s["town"] + s["x"],
    "town + 1": lambda s: s["town"] + 1,
}
ASSIGNMENTS = [
    *[("f", text) for text in ("0", "1", "1 - f")],
    *[("g", text) for text in ("0", "1", "f")],
    *[(name, text) for name in "xyC" for text in ("4", "2 * x", "x + y", "C + x")],
    ("town", "town + 1"),
]
EVENTS = st.fixed_dictionaries(
    {
        "when": st.sampled_from(list(TRIGGERS)),
        "set": st.lists(st.sampled_from(ASSIGNMENTS), min_size=1, max_size=2).map(dict),
        "frozen": st.booleans(),
        "persistent": st.booleans(),
        "initial": st.booleans(),
    },
    optional={"delay": st.sampled_from(["1", "2"])},
)


def executed(events):
    """The state on each day, or None if an event is triggered while it waits, or the events never settle."""
    state = dict(START)
    holds = [event["initial"] for event in events]
    waiting = {}
    days = {}

    def test_triggers():
        for at, event in enumerate(events):
            now = TRIGGERS[event["when"]](state)
            if now and not holds[at]:
                if at in waiting:
                    return False
                waiting[at] = state["time"] + float(event.get("delay", 0)), dict(state)
            if not now and not event["persistent"]:
                waiting.pop(at, None)
            holds[at] = now
        return True

    for time in sorted(day + part for day in range(DAYS + 1) for part in (0, 0.25, CROSSING % 1)):
        state["time"] = time
        for _ in range(20):
            if not test_triggers():
                return None
            due = [at for at, (moment, _) in waiting.items() if moment <= time + 1e-12]
            if not due:
                break
            at = max(due, key=lambda at: float(events[at]["priority"]))
            _, earlier = waiting.pop(at)
            seen = earlier if events[at]["frozen"] else state
            values = {name: FORMULAS[text](seen) for name, text in events[at]["set"].items()}
            state |= {name: value * (state["town"] if name == "C" else 1) for name, value in values.items()}
        else:
            return None
        days[time] = dict(state)
    return [days[day] for day in range(DAYS + 1)]


def document(events):
    parameters = {name: START[name] for name in "fgxy"} | {"J": 10}
    return sbml(reactions={}, species={"C": 3}, parameters=parameters, rates={"J": "0.45 * J"}, events=events)


@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
@settings(max_examples=int(os.environ.get("EPILOOP_EXAMPLES", "20")))
@given(events=st.lists(EVENTS, min_size=2, max_size=5), priorities=st.permutations(range(1, 6)))
def test_events_are_executed_one_at_a_time_by_priority(events, priorities, tmp_path_factory):
    events = [event | {"priority": str(rank)} for event, rank in zip(events, priorities, strict=False)]
    expected = executed(events)
    assume(expected)
    path = tmp_path_factory.getbasetemp() / "events.xml"
    path.write_text(document(events), encoding="utf-8")
    found = epiloop.simulate(path, days=DAYS)
    for name in START.keys() & set(found):
        assert found[name].values == pytest.approx([state[name] for state in expected]), name

"""Proportional control: effort = gain × report, up to 1."""

from epiloop.model.rules.base import FROM_ZERO, Rule, Setting


def decide(controller):
    controller.output = min(controller.settings[0] * controller.report, 1.0)


RULE = Rule(
    kind="proportional",
    settings={"gain": Setting(FROM_ZERO, "effort for each unit that is reported")},
    decide=decide,
    tuned=("gain",),
)

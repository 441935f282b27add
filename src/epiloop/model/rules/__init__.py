"""The feedback rules that a policy's `kind` can name."""

from epiloop.model.rules import levels, mpc, pes, pid, smooth, threshold
from epiloop.model.rules.base import Rule

CALLBACK = Rule(kind="python", settings={}, actuation="callback")

RULES: dict[str, Rule] = {
    rule.kind: rule
    for rule in (
        smooth.RULE,
        threshold.RULE,
        pid.RULE,
        levels.RULE,
        pes.RULE,
        mpc.RULE,
        CALLBACK,
    )
}

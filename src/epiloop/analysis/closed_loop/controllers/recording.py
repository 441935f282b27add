"""What a rule in Python decides and remembers in the model's own run. The search for its equilibrium starts there."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from epiloop.analysis.closed_loop.controllers.memory import with_numbers
from epiloop.analysis.vector_field import VectorField
from epiloop.engines.feedback.callback import Review

# The memory is kept at the first reviews, where it moves most, and then once in so many days.
_FIRST_REVIEWS = 12
_DAYS_APART = 47


@dataclass
class RuleRecord:
    """By the day of the review: each answer, and at some the memory before it."""

    answers: dict[float, Any] = field(default_factory=dict)
    memories: dict[float, dict[Any, Any]] = field(default_factory=dict)


class RecordedRule:
    """A rule that keeps a record, for each region, of the first run that reaches each day."""

    def __init__(self, rule: Callable[[Review], Any]) -> None:
        self.rule = rule
        self.records: dict[str | None, RuleRecord] = defaultdict(RuleRecord)

    def __call__(self, review: Review) -> Any:
        record = self.records[review.region]
        if review.day in record.answers:
            return self.rule(review)
        if (
            len(record.answers) < _FIRST_REVIEWS
            or review.day >= max(record.memories, default=0) + _DAYS_APART
        ):
            with suppress(Exception):  # it may hold what cannot be copied, such as a file
                record.memories[review.day] = with_numbers(review.memory, {})
        answer = self.rule(review)
        record.answers[review.day] = dict(answer) if isinstance(answer, dict) else answer
        return answer


def with_records(vector_field: VectorField) -> VectorField:
    model = vector_field.model
    if not any(each.rule for each in model.policies):
        return vector_field
    # The regions of a policy share its function, and stay alike.
    recorded = {each.prefix: RecordedRule(each.rule) for each in model.policies if each.rule}
    policies = tuple(replace(each, rule=recorded.get(each.prefix)) for each in model.policies)
    return replace(vector_field, model=replace(model, policies=policies))

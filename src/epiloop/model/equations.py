"""A model's flows as one equation for each compartment, in text and in LaTeX."""

from collections.abc import Iterator
from dataclasses import dataclass

from epiloop.model.definition import Flow, Model
from epiloop.model.expressions.printer import as_latex, as_text
from epiloop.model.expressions.tree import Call, Expression, Name, Number, call


@dataclass(frozen=True)
class Equation:
    name: str
    text: str
    latex: str


def equations(model: Model) -> tuple[Equation, ...]:
    """The compartments, then the outputs. Stage k of a staged compartment X is written X[k]."""
    found = []
    for name, terms in _right_hand_sides(model):
        state = Name(name)
        if model.discrete:
            right = _sum([state, *terms])
            text = f"{name}(t+1)"
            latex = f"{as_latex(state)}(t+1)"
        else:
            right = _sum(terms)
            text = f"d{name}/dt"
            latex = rf"\frac{{d{as_latex(state)}}}{{dt}}"
        found.append(Equation(name, f"{text} = {as_text(right)}", f"{latex} &= {as_latex(right)}"))
    for name, formula in model.outputs.items():
        latex = f"{as_latex(Name(name))} &= {as_latex(formula.value)}"
        found.append(Equation(name, f"{name} = {as_text(formula.value)}", latex))
    return tuple(found)


def stage_counts(model: Model) -> dict[str, int]:
    return {flow.source: flow.stages for flow in model.flows.values() if flow.source and flow.stages > 1}


def _sum(terms: list[Expression]) -> Expression:
    return Call("+", tuple(terms)) if len(terms) > 1 else terms[0] if terms else Number(0.0)


def _times(count: float, value: Expression) -> Expression:
    return value if count == 1 else call("*", count, value)


def _flux(flow: Flow) -> Expression:
    if not flow.per_person:
        return flow.value
    source = f"{flow.source}[{flow.stages}]" if flow.stages > 1 else str(flow.source)
    return call("*", _times(flow.stages, flow.value), Name(source))


def _right_hand_sides(model: Model) -> Iterator[tuple[str, list[Expression]]]:
    flows = list(model.flows.values())
    counts = stage_counts(model)
    for name in model.compartments:
        if name not in counts:
            net = [(flow.gives.get(name, 0) - flow.takes.get(name, 0), _flux(flow)) for flow in flows]
            terms = [_times(count, people) for count, people in net if count > 0]
            terms += [call("neg", _times(-count, people)) for count, people in net if count < 0]
            yield name, terms + _movement(model, name, name)
            continue
        last = counts[name]
        leaving = [flow for flow in flows if flow.source == name]
        onward = _times(last, _sum([flow.value for flow in leaving if flow.stages > 1]))
        exits = _sum([onward, *(flow.value for flow in leaving if flow.stages == 1)])
        first = [_times(flow.gives[name], _flux(flow)) for flow in flows if name in flow.gives]
        later: list[Expression] = [call("*", onward, Name(f"{name}[k-1]"))]
        for stage, entering in ((f"{name}[1]", first), (f"{name}[k]", later)):
            yield (
                stage,
                [*entering, call("neg", call("*", exits, Name(stage))), *_movement(model, name, stage)],
            )


def _movement(model: Model, compartment: str, state: str) -> list[Expression]:
    return [
        call("move", Name(name), Name(state))
        for stratum in model.strata
        for name, movement in stratum.movement.items()
        if compartment in movement.compartments
    ]

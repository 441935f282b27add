"""Model lint: what a model file may validly say, but hardly ever means."""

import datetime
import difflib
import math
from collections.abc import Mapping

import numpy as np

from epiloop.errors import InputError, warn
from epiloop.model.checks import names_in_use, reachable_names, uses_contact
from epiloop.model.definition import POPULATION, RESTRICTION, Model
from epiloop.model.delays import lint_stays
from epiloop.model.expressions.tree import Expression, Floats, Number, calls, constant, factors, names
from epiloop.model.labels import check_labels
from epiloop.model.loading.count_lint import lint_counts
from epiloop.model.measure_definition import MEASURES
from epiloop.model.reservoirs import counted_as_people


def lint_model(model: Model) -> None:
    _check_unused_parameters(model)
    check_labels(model)
    _warn_of_second_population(model)
    _warn_of_rates_and_totals(model)
    for message in (*_count_warnings(model), *lint_stays(model)):
        warn(message)
    _warn_of_early_moves(model, {}, plain=True)


def lint_overrides(stated: Model, model: Model, values: Mapping[str, Floats]) -> None:
    """`model` is `stated` with what a user gave, and `values` the numbers for its runs."""
    for message in _count_warnings(model) if model is not stated else ():
        if message not in _count_warnings(stated):
            warn(message)
    occupied = [name for name in values if name in model.compartments and np.any(values[name])]
    for message in lint_stays(model, occupied):
        if message not in lint_stays(stated):
            warn(message)
    _warn_of_early_moves(model, values, plain=False)


def _count_warnings(model: Model) -> list[str]:
    return model.cached("count warnings", lambda: [*lint_counts(model), *counted_as_people(model)])


def _warn_of_early_moves(model: Model, values: Mapping[str, Floats], plain: bool) -> None:
    """A `plain` day is known when the file is read, and an expression once the parameters are."""
    if not model.changes:
        return
    known: dict[str, Expression | Floats] = {name: each.value for name, each in model.parameters.items()}
    known |= values
    for number, change in enumerate(model.changes, 1):
        if change.at is None or not (change.moves or change.assign) or isinstance(change.at, Number) != plain:
            continue
        if (day := float(np.min(constant(change.at, known)))) < 0 and not change.every:
            key = "move" if change.moves else "assign"
            is_dated = model.start is not None and day > -model.start.toordinal() + 1
            date = f" ({model.start + datetime.timedelta(day)})" if model.start and is_dated else ""
            where = (
                f" ({change.place.file}:{change.place.line})" if change.place and change.place.line else ""
            )
            warn(
                f'change {number}{where} is at day {day:g}{date}, before the run starts, so its "{key}" never '
                "happens. Put it at day 0, or give its result in [initial]."
            )


def _check_unused_parameters(model: Model) -> None:
    """In a scenario a misspelt name would declare a new parameter, and leave the one meant as it was."""
    used = names_in_use(model)
    layers = [layer.content.get("parameters") or {} for layer in model.document.layers]
    for name, parameter in model.parameters.items():
        stated = [at for at, layer in enumerate(layers) if name in layer]
        if name in used or name.partition(".")[0] == RESTRICTION or not stated:
            continue
        place = parameter.place
        message = f'nothing uses the parameter "{name}"'
        if stated[0] > 0:
            if name == POPULATION:
                raise InputError("M003", message, place, f'Move "{name}" above the first [table].')
            earlier = [other for layer in layers[: stated[0]] for other in layer]
            if meant := _misspelt(name, [*earlier, RESTRICTION]):
                raise InputError("M003", message, place, f'Did you mean "{meant}"?')
        # One that is computed from others is there to be shown.
        if stated[-1] > 0 and not names(parameter.value):
            warn(f"{message}, so it has no effect on a run")


def _misspelt(name: str, known: list[str]) -> str | None:
    """The known name that this one is a misspelling of. beta2 and beta_old are new names, and not beta."""
    folded = {other.casefold(): other for other in known}
    for near in difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=0.75):
        if name.casefold() == near or not name.casefold().startswith(near) or name[len(near) :].isalpha():
            return folded[near]
    return None


def _warn_of_second_population(model: Model) -> None:
    own = model.parameters["N"].value if "N" in model.parameters else None
    size = model.population.value if model.population else None
    if (
        isinstance(own, Number)
        and isinstance(size, Number)
        and not math.isclose(own.value, size.value)
        and uses_contact(model)
    ):
        warn(
            f'the parameter "N" is {own.value:,g}, but the population is {size.value:,.10g}. '
            'To change the number of people, set "population".'
        )


def _warn_of_rates_and_totals(model: Model) -> None:
    """A term copied from the equations, such as gamma * I, is a total. As a rate it is too large by a factor of I."""
    for name, flow in model.flows.items():
        if name.startswith(MEASURES):
            continue
        if flow.per_person and flow.source in factors(flow.value):
            warn(
                f'flow "{name}" has a rate for each person in {flow.source}, which is multiplied by '
                f'{flow.source} again. Leave {flow.source} out, or write "total" for people a day.'
            )
        elif (
            not flow.per_person
            and flow.takes
            and calls(flow.value, "contact")
            and not flow.takes.keys() & reachable_names(model, flow.value)
        ):
            warn(
                f'flow "{name}" is a total, in people a day, that does not depend on {", ".join(flow.takes)}. '
                'For the risk of each person, write "rate".'
            )

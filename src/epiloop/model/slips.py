"""What a model file may validly say, but hardly ever means."""

import difflib
import math

from epiloop.errors import InputError, warn
from epiloop.model.checks import names_in_use, reachable_names, uses_contact
from epiloop.model.definition import POPULATION, RESTRICTION, Model
from epiloop.model.expression import Number, calls, factors, names


def check_slips(model: Model) -> None:
    _check_unused_parameters(model)
    _warn_of_second_population(model)
    _warn_of_rates_and_totals(model)


def _check_unused_parameters(model: Model) -> None:
    """In a scenario a misspelt name would declare a new parameter, and leave the one meant as it was."""
    used = names_in_use(model)
    layers = [layer.content.get("parameters") or {} for layer in model.document.layers]
    for name, parameter in model.parameters.items():
        stated = [at for at, layer in enumerate(layers) if name in layer]
        if name in used or name.partition(".")[0] == RESTRICTION or not stated:
            continue
        place, message = parameter.place, f'nothing uses the parameter "{name}"'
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
    """The known name that this one is a slip for. beta2 and beta_old are new names, not slips for beta."""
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

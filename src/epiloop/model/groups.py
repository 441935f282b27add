"""Groups picked by name, as in I[child] or beta[old/north]."""

import itertools
import re

import numpy as np

from epiloop.errors import InputError, suggest
from epiloop.model.definition import Model, Stratum
from epiloop.model.expressions.tree import Floats

_SELECTED = re.compile(r"([^\[\]]+)\[(.+)\]", re.DOTALL)


def split_selection(name: str) -> tuple[str, str | None]:
    """I[child] as I and child."""
    found = _SELECTED.fullmatch(name)
    return (found[1].strip(), found[2].strip()) if found else (name, None)


def group_labels(model: Model) -> list[str]:
    return ["/".join(labels) for labels in itertools.product(*(each.groups for each in model.strata))]


def strata_in(model: Model, selection: str) -> list[Stratum]:
    """The strata that age or age/region names; none where the selection is of groups."""
    strata = {each.name: each for each in model.strata}
    names = selection.split("/")
    return [strata[name] for name in names] if all(name in strata for name in names) else []


def selections(model: Model, selection: str) -> list[str]:
    """A stratum's name stands for each of its groups."""
    strata = strata_in(model, selection)
    return [*map("/".join, itertools.product(*(each.groups for each in strata)))] if strata else [selection]


def group_mask(model: Model, selection: str) -> Floats:
    """One for each group that has the label, or all the labels of child/north."""
    if not model.strata:
        raise InputError("E001", f'model "{model.name}" has no strata, so no group "{selection}"')
    if selection in (labels := group_labels(model)):
        return np.array([float(label == selection) for label in labels])
    known = [label for stratum in model.strata for label in stratum.groups]
    mask = np.ones(model.shape)
    for label in [selection] if selection in known else selection.split("/"):
        axes = [at for at, stratum in enumerate(model.strata) if label in stratum.groups]
        if len(axes) != 1:
            problem = "is a group of several strata" if axes else "names no group"
            raise InputError("E001", f'"{label}" {problem}', hint=suggest(label, labels if axes else known))
        shape = [-1 if at == axes[0] else 1 for at in range(len(model.shape))]
        mask = mask * np.reshape([group == label for group in model.strata[axes[0]].groups], shape)
    return mask.ravel()

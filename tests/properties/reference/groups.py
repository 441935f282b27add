"""Strata (docs/strata.md). A value is an array with an axis for each stratum, of length 1 where it does not vary."""

import functools
import math

import numpy as np


def ratio(top, bottom):
    """Zero where there is nobody to divide by."""
    return top / np.where(bottom == 0, np.inf, bottom)


def prevalence(people, size):
    """A group that starts empty holds only rounding, whose ratio would stall the solver."""
    return ratio(people, np.where(np.abs(size) < 1e-9, 0, size))


class Groups:
    def __init__(self, model):
        self.strata = model.get("strata", {})
        self.people = model.get("people", model["compartments"])
        self.labels = {name: stratum["groups"] for name, stratum in self.strata.items()}
        self.shape = tuple(map(len, self.labels.values()))
        population = model.get("population")
        self.ones = np.ones(self.shape)
        self.only = functools.cache(self.only)
        self.sizes = np.ones(self.shape)
        # The sizes, except that a group which starts empty counts where no other does.
        self.weights = np.ones(self.shape)
        for name, stratum in self.strata.items():
            sizes = self.read({name: stratum.get("population", [1] * len(stratum["groups"]))})
            self.sizes = self.sizes * sizes / sizes.sum()
            self.weights = self.weights * (sizes / sizes.sum() + 1e-15)
            if "population" not in model and "population" in stratum and sizes.sum() > 1.02:
                population = sizes.sum()
        self.sizes = self.sizes * population

    def axis(self, name):
        return list(self.strata).index(name)

    def read(self, raw, absent=math.nan, strata=None):
        """A value by group in any of its forms. `absent` is that of the groups which a table leaves out."""
        strata = strata or list(self.strata)
        if isinstance(raw, list):
            values = np.array(raw, float)
            if values.ndim < len(strata):
                strata = [name for name in strata if len(self.labels[name]) == len(values)]
            return values.reshape([len(self.labels[name]) if name in strata else 1 for name in self.strata])
        if not isinstance(raw, dict):
            return np.full([1] * len(self.shape), float(raw))
        key = next(iter(raw))
        if key in self.strata:
            return self.read(raw[key], absent, [key])
        name = next(name for name in strata if key in self.labels[name])
        parts = [self.read(raw.get(label, absent), absent) for label in self.labels[name]]
        return np.concatenate(np.broadcast_arrays(*parts), self.axis(name))

    def shared_axes(self, count):
        return tuple(axis for axis in range(len(self.shape)) if not np.ndim(count) or count.shape[axis] == 1)

    def share(self, count):
        """A count is shared, by initial size, over the strata by which it is not given."""
        return count * self.weights / self.weights.sum(self.shared_axes(count), keepdims=True)

    def take(self, wanted, available, pool):
        """What a group lacks is taken from the others along the axes `pool`, in proportion to what they have left."""
        taken = np.minimum(wanted, available)
        left = available - taken
        lacking = (wanted - taken).sum(pool, keepdims=True)
        return taken + left * np.minimum(ratio(lacking, left.sum(pool, keepdims=True)), 1)

    def total(self, value, each=None):
        """The sum over all groups, or over those within each group of one stratum."""
        axes = tuple(axis for axis, name in enumerate(self.strata) if name != each)
        return (value * self.ones).sum(axes, keepdims=True)

    def only(self, label):
        """1 in the groups with a label."""
        return self.read({label: 1}, 0)

    def product(self, name, matrix, value):
        """In group i of a stratum, the sum over j of matrix[i, j] * value[j]."""
        axis = self.axis(name)
        return (value.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)

    def contact(self, people, size, scope):
        people = people * self.ones
        even = tuple(
            axis
            for axis, stratum in enumerate(self.strata.values())
            if "contacts" not in stratum and stratum.get("mixing", "even") == "even"
        )
        met = prevalence(people.sum(even, keepdims=True), size.sum(even, keepdims=True)) * self.ones
        for name, stratum in self.strata.items():
            if "contacts" in stratum:
                met = sum(
                    (1 - scope[f"restriction.{layer}"]) * self._through(name, matrix, met, scope)
                    for layer, matrix in stratum["contacts"].items()
                )
        return (1 - scope["restriction"]) * met

    def _through(self, name, layer, met, scope):
        matrix = np.array(layer["values"], float)
        matrix = matrix.T if layer.get("transpose") else matrix
        transmission = np.array(self.strata[name].get("transmission", 1), object)
        # An entry that is an expression has its value in the group at risk.
        return sum(
            scope.evaluate(str(entry)) * self.product(name, matrix * (transmission == entry), met)
            for entry in dict.fromkeys(transmission.flat)
        )

    def movement(self, compartment, people, scope, named=None):
        """The people a day who arrive in each group, and those who leave it."""
        arriving = 0
        leaving = 0
        for name, stratum in self.strata.items():
            for key, way in stratum.get("movement", {}).items():
                if compartment in way.get("compartments", self.people) and named in (None, key):
                    matrix = np.array(way["matrix"], float)
                    np.fill_diagonal(matrix, 0)
                    moving = scope.evaluate(str(way.get("rate", 1))) * people
                    arriving = arriving + self.product(name, matrix.T, moving)
                    leaving = leaving + self.product(name, np.diag(matrix.sum(axis=1)), moving)
        return arriving, leaving

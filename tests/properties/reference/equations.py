"""What a model file means at one instant (docs/model-file.md): its values, its rates of change and its jumps."""

import datetime
import math

import numpy as np
from properties.reference.expressions import Scope, names
from properties.reference.groups import Groups, prevalence, ratio

# A source with fewer people than this is empty.
EMPTY = 1e-7


class Unspecified(Exception):
    """The manual does not settle what this model does, or this interpreter does not follow it so far."""


def _with_label(flow):
    """S[young] as the compartment S, and the "label" of the one group in which the flow acts."""
    for end in ("from", "to"):
        name, _, label = flow.get(end, "").rstrip("]").partition("[")
        if label:
            return flow | {end: name, "label": label}
    return flow


def _repeats(change):
    shifts = np.arange(0, 100, change["every"]) if "every" in change else [0]
    return [
        change | {key: change[key] + shift for key in ("at", "until") if key in change} for shift in shifts
    ]


class Equations:
    """A state has a row for each stage of each compartment, and then the axes of the strata."""

    def __init__(self, model):
        self.model = model
        self.groups = Groups(model)
        self.flows = {name: _with_label(flow) for name, flow in model["flows"].items()}
        self.movements = [name for each in self.groups.strata.values() for name in each.get("movement", ())]
        self.is_discrete = model.get("time") == "discrete"
        self.rows = {}
        self.size = 0
        for name in model["compartments"]:
            stages = max(
                (f.get("stages", 1) for f in self.flows.values() if f.get("from") == name), default=1
            )
            self.rows[name] = slice(self.size, self.size + stages)
            self.size += stages
        people = model.get("people", model["compartments"])
        self.is_person = np.array(
            [name in people for name, at in self.rows.items() for _ in range(at.start, at.stop)]
        )
        self.species = model.get("species", {})
        self.changes = [
            change | {key: self.day(change[key]) for key in ("at", "until") if key in change}
            for change in model.get("changes", ())
        ]
        self.changes = [each for change in self.changes for each in _repeats(change)]
        self.start = self._initial_state()

    def day(self, raw):
        if isinstance(raw, datetime.date):
            return (raw - self.model["start"]).days
        return Scope(self.model["parameters"].get).evaluate(str(raw))

    def _initial_state(self):
        state = np.zeros((self.size, *self.groups.shape))
        initial = self.model["initial"]

        def seeded(name):
            if name not in self.rows:
                return self.model["parameters"][name]
            raw = initial.get(name, 0)
            return self.groups.share(
                scope.evaluate(raw) if isinstance(raw, str) else self.groups.read(raw, 0)
            )

        scope = Scope(seeded, N=self.groups.sizes)
        for name in initial:
            state[self.rows[name].start] = scope[name]
        first = self.model["compartments"][0]
        if first not in initial:
            state[0] = self.groups.sizes - state[self.is_person].sum(axis=0)
        for species in self.species.values():
            own = [self.rows[name].start for name in species["compartments"]]
            state[own[0]] = self.groups.share(scope.evaluate(str(species["population"]))) - state[own].sum(
                axis=0
            )
        return state


class Instant:
    """The model at one time and state. `efforts` pairs each policy with its effort."""

    def __init__(self, equations, t, state, efforts):
        self.equations = equations
        self.groups = equations.groups
        self.t = t
        self.state = state
        self.efforts = efforts
        self.scope = self._scope(N=state[equations.is_person].sum(axis=0))

    def _scope(self, **known):
        def contact(people, species=None):
            if species:
                return self._species_contact(people, species)
            return self.groups.contact(people, self.scope["N"], self.scope)

        # A species' name is used only as the second argument of contact().
        labels = {name: name for name in self.equations.species}
        return Scope(self._define, t=self.t, sum=self._sum, contact=contact, lag=self._lag, **labels, **known)

    def _species_contact(self, met, name):
        species = self.equations.species
        hosts = species[name]["hosts"]
        size = sum(
            self.scope[each]
            for host in hosts
            for each in (["N"] if host == "people" else species[host]["compartments"])
        )
        even = tuple(at for at, each in enumerate(self.groups.strata) if each not in species[name]["within"])
        share = prevalence(np.sum(met, even, keepdims=True), np.sum(size, even, keepdims=True)) * np.ones(
            self.groups.shape
        )
        cut = self.scope["restriction"] if "people" in hosts else 0
        return (1 - cut) * (1 - self.scope[f"restriction.{name}"]) * share

    def _counts_a_day(self, raw):
        """The slope of the running total."""
        if "by" in raw:
            alone = {key: item for key, item in raw.items() if key != "by"}
            rates = {
                label: self._counts_a_day(alone | {"values": row}) for label, row in raw["values"].items()
            }
            return self.groups.read(rates, 0)
        days, totals = raw["days"], raw["values"]
        if raw["kind"] == "incidence":
            days, totals = [2 * days[0] - days[1], *days], np.cumsum([0, *totals])
        return [0, *(np.diff(totals) / np.diff(days)), 0][np.searchsorted(days, self.t, side="right")]

    def _sum(self, text, *strata):
        if strata:
            value = np.broadcast_to(self.value(text), self.groups.shape)
            return value.sum(tuple(map(self.groups.axis, strata)), keepdims=True) * np.ones(self.groups.shape)
        return self.groups.total(self.value(text))

    def _lag(self, text, delay):
        """Of states and time alone, so no policy's past matters."""
        if self.t < delay:
            return Instant(self.equations, 0, self.equations.start, []).value(text)
        return Instant(self.equations, self.t - delay, self.equations.state_at(self.t - delay), []).value(
            text
        )

    def _define(self, name):
        if name.startswith("initial("):
            return self.equations.start[self.equations.rows[names(name)[1]]].sum(axis=0)
        if name in self.equations.rows:
            return self.state[self.equations.rows[name]].sum(axis=0)
        if name in self.equations.flows:
            self.slopes()
            return self.scope[name]
        if name in self.equations.movements:
            moved = (
                self.groups.movement(each, self.scope[each], self.scope, name) for each in self.equations.rows
            )
            return sum(leaving for _, leaving in moved)
        return self.parameter(name)

    def value(self, raw, absent=math.nan, **known):
        if isinstance(raw, str):
            return (self._scope(N=self.scope["N"], **known) if known else self.scope).evaluate(raw)
        if isinstance(raw, dict) and "kind" in raw:
            return self._counts_a_day(raw)
        if isinstance(raw, dict) and "days" in raw:
            if raw.get("between") == "line":
                return np.interp(self.t, raw["days"], raw["values"])
            return raw["values"][max(np.searchsorted(raw["days"], self.t, side="right") - 1, 0)]
        return self.groups.read(raw, absent) if isinstance(raw, dict | list) else float(raw)

    def parameter(self, name, as_stated=lambda value: value):
        """The `set` that began last, times each `scale` begun with it or since, as the policies then drive it."""
        declared = as_stated(self.value(self.equations.model["parameters"].get(name, 0)))
        changes = [
            c for c in self.equations.changes if c.get("at", math.inf) <= self.t < c.get("until", math.inf)
        ]
        value = declared
        since = -math.inf
        for change in changes:
            if name in change.get("set", ()) and change["at"] >= since:
                value = as_stated(self.value(change["set"][name], **{name: declared}))
                since = change["at"]
        for change in changes:
            if name in change.get("scale", ()) and change["at"] >= since:
                value = value * self.value(change["scale"][name], 1)
        for policy, effort in self.efforts:
            if name in policy.drives:
                value = policy.drive(name, value, effort, self.t, as_stated)
        return value

    def count(self, raw):
        """People in each group. A parameter that holds a count is shared before anything acts on it by group."""
        parameters = [name for name in names(raw) if name in self.equations.model["parameters"]]
        shared = {name: self.parameter(name, self.groups.share) for name in parameters if name == "doses"}
        return self.groups.share(self.value(raw, 0, **shared))

    def pool(self, raw):
        """The axes of the strata over which a count is shared."""
        acted_on = [name for policy, _ in self.efforts for name in policy.drives]
        acted_on += [
            name for c in self.equations.changes for key in ("set", "scale") for name in c.get(key, ())
        ]
        if self.groups.shape and "doses" in names(raw) and "doses" in acted_on:
            raise Unspecified("a count that is changed by group passes on")
        return self.groups.shared_axes(self.value(raw, 0))

    def totals(self, each=None):
        """The names as a policy or a condition reads them."""
        people = {*self.equations.rows, *self.equations.flows, "N"}

        def define(name):
            is_people = name in people or name.startswith("initial(")
            return self.groups.total(self.scope[name], each) if is_people else self.scope[name]

        return Scope(define)

    def slopes(self):
        """The rate of change of the state. Each flow's name then means the people a day who take it."""
        rows, state = self.equations.rows, self.state
        gains = np.zeros(state.shape)
        losses = np.zeros(state.shape)
        taken = {}
        for name, flow in self.equations.flows.items():
            if "rate" in flow:
                source = rows[flow["from"]]
                leaving = flow.get("stages", 1) * self.value(flow["rate"]) * state[source]
                leaving = leaving * (self.groups.only(flow["label"]) if "label" in flow else 1)
                losses[source] += leaving
                if "stages" in flow:
                    gains[source][1:] += leaving[:-1]
                taken[name] = leaving[-1] if "stages" in flow else leaving.sum(axis=0)
            else:
                taken[name] = self.count(flow["total"])
                if "label" in flow:
                    everyone = taken[name].sum(self.groups.axis("age"), keepdims=True)
                    taken[name] = everyone * self.groups.only(flow["label"])
        for name, stages in rows.items():
            for row in range(stages.start, stages.stop):
                arriving, leaving = self.groups.movement(name, state[row], self.scope)
                gains[row] += arriving
                losses[row] += leaving
        short = [
            self._limit_totals(name, taken, gains[at.start], losses[at.start]) for name, at in rows.items()
        ]
        if sum(short) > 1 and not self.equations.is_discrete:
            raise Unspecified("several sources of totals are empty at once")
        for name, flow in self.equations.flows.items():
            if "to" in flow:
                gains[rows[flow["to"]].start] += taken[name]
            if "total" in flow and "from" in flow:
                losses[rows[flow["from"]].start] += taken[name]
        self.scope.update(taken)
        return gains - losses

    def _limit_totals(self, source, taken, gains, losses):
        """Totals out of an empty source share what arrives in it. Returns whether any falls short."""
        flows = self.equations.flows
        takers = [name for name, flow in flows.items() if "total" in flow and flow.get("from") == source]
        if not takers:
            return False
        is_empty = self.scope[source] < EMPTY
        if self.equations.is_discrete:
            supply = self.scope[source] - losses
        else:
            arriving = gains - losses + sum(taken[name] for name, f in flows.items() if f.get("to") == source)
            supply = np.where(is_empty, arriving, math.inf)
        demand = sum(taken[name] for name in takers)
        if priority := flows[takers[0]].get("priority"):
            taken[takers[0]] = self._in_turn(priority, demand.sum(), supply, is_empty)
            return True
        if np.all(demand <= supply):
            return False
        pools = [self.pool(flows[name]["total"]) for name in takers]
        if not any(pools):
            given = np.minimum(supply, demand)
        elif len(takers) > 1:
            raise Unspecified("several totals pass on at once")
        else:
            given = self._passed_on(demand, supply, is_empty, pools[0])
        for name in takers:
            taken[name] = given * ratio(taken[name], demand) if len(takers) > 1 else given
        return True

    def _passed_on(self, demand, supply, is_empty, pool):
        if self.equations.is_discrete:
            return self.groups.take(demand, supply, pool)
        # Other empty groups come first, and then those that have people, of which the last started empty.
        given = self.groups.take(demand, np.where(is_empty, supply, demand), pool)
        weights = ~is_empty * self.groups.weights
        lacking = (demand - given).sum(pool, keepdims=True)
        return given + lacking * ratio(weights, weights.sum(pool, keepdims=True))

    def _in_turn(self, priority, count, supply, is_empty):
        """Each group that is listed gets what those before it could not take."""
        ((stratum, labels),) = priority.items()
        others = tuple(axis for axis, name in enumerate(self.groups.strata) if name != stratum)
        given = 0
        for label in labels:
            weights = self.groups.only(label) * self.groups.weights
            demand = (count - np.sum(given)) * weights / weights.sum()
            given = given + self._passed_on(demand, supply, is_empty, others)
        return given

    def after(self, change):
        """The state once a change has moved or assigned people."""
        rows, state = self.equations.rows, self.state.copy()
        for name, raw in change.get("assign", {}).items():
            present, wanted = self.scope[name], self.count(raw)
            state[rows[name]] *= ratio(wanted, present)
            state[rows[name].start] += np.where(present == 0, wanted, 0)
        moves = change.get("move", [])
        for move in moves if isinstance(moves, list) else [moves]:
            now = Instant(self.equations, self.t, state.copy(), self.efforts)
            people = now.count(move["people"]) if "people" in move else None
            if "from" in move:
                present = now.scope[move["from"]]
                if people is None:
                    people = now.value(move["share"]) * present
                else:
                    people = self.groups.take(people, present, now.pool(move["people"]))
                state[rows[move["from"]]] *= 1 - ratio(people, present)
            if "to" in move:
                state[rows[move["to"]].start] += people
        if "ageing" in change:
            by_age = np.moveaxis(state, 1 + self.groups.axis(change["ageing"]), 0)
            people = self.equations.is_person
            young, adult, old = by_age[:, people]
            by_age[:, people] = [0 * young, young, adult + old]
        return state

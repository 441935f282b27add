"""The disease-free state: the model's start with the infection undone, then left to settle."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from epiloop.analysis.eigenvalues import solver
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.ir.derivatives import sparse_jacobians
from epiloop.errors import ComputationError, InputError
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.overrides import with_inputs


def disease_free(snapshot: VectorField) -> tuple[Floats, NDArray[np.bool_]]:
    """Each run's state, and whether it is at rest.

    A population that never settles, or settles only when a campaign has used up its susceptibles, keeps its
    starting state: an R0 of zero in the far future would say nothing about the outbreak.
    """
    return _settle(snapshot, before_infection(snapshot))


def with_lasting_immunity(snapshot: VectorField) -> Floats:
    """The disease-free state of one run, but with as much of the immunity of day 0 as the model keeps for good."""
    plain = disease_free(snapshot)[0]
    start = snapshot.start()
    immune = [at for at in aftermath(snapshot) if at not in (*snapshot.infected, *snapshot.susceptible)]
    if snapshot.moves_later or not (start[:, immune].any() or (start != snapshot.initial()).any()):
        return plain
    state, (at_rest,) = _settle(snapshot, _made_susceptible(snapshot, start, snapshot.infected))
    return state if at_rest else plain


def _settle(snapshot: VectorField, states: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    at_rest = _at_rest(snapshot, states)
    for run in np.flatnonzero(~at_rest).tolist():
        one = slice(run, run + 1)
        resting = settled(snapshot.of_runs(one), states[one])
        first = snapshot.susceptible[:1]
        if resting is not None and (resting[0, first] >= 1e-9 * states[run, first]).all():
            states[one] = resting
            at_rest[run] = True
    return states, at_rest


def aftermath(snapshot: VectorField) -> list[int]:
    """The states that the infected can reach, themselves included."""
    steps = csgraph.shortest_path(sparse.csr_array(snapshot.routes), indices=snapshot.infected)
    return [int(at) for at in np.flatnonzero(np.isfinite(steps).any(axis=0))]


def before_infection(snapshot: VectorField) -> Floats:
    """The initial states, with the infected, the recovered and the dead susceptible again."""
    model = snapshot.model
    states = snapshot.system.states
    kept = {states[at][0] for at in snapshot.susceptible}
    undone = [at for at in aftermath(snapshot) if states[at][0] not in kept]
    kinds = snapshot.kinds
    if model.population and model.compartments[0] in kept - model.initial.keys():
        # The first compartment takes them back, and shares such as a vaccine's coverage stay exact.
        names = [states[at][0] for at in undone if kinds[at] == kinds[0] and states[at][0] in model.initial]
        values = {**snapshot.values, **dict.fromkeys(names, np.zeros(snapshot.runs))}
        start = VectorField(with_inputs(model, names), values).initial()
    else:
        start = snapshot.initial()
    return _made_susceptible(snapshot, start, undone)


def _made_susceptible(snapshot: VectorField, states: Floats, undone: list[int]) -> Floats:
    """The states with the people of `undone` shared among the susceptible states of their own kind."""
    model = snapshot.model
    kinds = snapshot.kinds
    start = states.copy()
    for kind in np.unique(kinds):
        leaving = [at for at in undone if kinds[at] == kind]
        taking = [at for at in snapshot.susceptible if kinds[at] == kind]
        people = start[:, leaving].sum(axis=1)
        present = start[:, taking].sum(axis=1)
        start[:, taking] *= 1 + (people / np.where(present > 0, present, np.inf))[:, None]
        if taking and (model.population or present.any()):
            start[:, taking[0]] += np.where(present > 0, 0.0, people)
        start[:, leaving] = 0.0
    return start


def _at_rest(snapshot: VectorField, states: Floats) -> NDArray[np.bool_]:
    net, gross = snapshot.balance(states)
    return np.asarray(np.delete(~(np.abs(net) > 1e-11 * gross), snapshot.infected, axis=1).all(axis=(1, 2)))


def settled(snapshot: VectorField, states: Floats) -> Floats | None:
    """Implicit steps that grow without limit. They keep whatever the flows conserve."""
    free = [at for at in range(states.shape[1]) if at not in snapshot.infected]
    if not free:
        return states.copy()
    roots = [snapshot.slopes[at] for at in free]
    leaves = [snapshot.variables[at] for at in free]
    graph = snapshot.system.graph
    groups = snapshot.model.groups
    states = states.copy()
    step = 1.0
    refused = 0
    for _ in range(80):
        known = snapshot.known(states)
        scale = np.abs(states).max()
        jacobian = sparse.vstack(sparse_jacobians(graph, roots, leaves, known, groups), format="csr")
        net = snapshot.evaluate(roots, known).ravel()
        try:
            with np.errstate(all="ignore"):
                change = solver(sparse.csr_array(sparse.eye_array(len(net)) / step - jacobian))(net)
        except (RuntimeError, ComputationError):
            change = np.full(len(net), np.nan)
        after = states[0, free] + change.reshape(-1, groups)
        if not (np.isfinite(after) & (after >= -1e-13 * scale)).all():
            step = step / 20
            refused = refused + 1
            if refused > 8:
                return None
            continue
        states[0, free] = np.where(after > 1e-14 * scale, after, 0.0)
        if _at_rest(snapshot, states)[0]:
            return states
        step = min(step * 10, 1e10 / max(np.abs(jacobian.data).max(initial=0.0), 1e-10))
    return None


def check_determined(snapshot: VectorField, states: Floats) -> None:
    """Refuse a state with no one to infect, and infection that the infected compartments do not account for."""
    model = snapshot.model
    labels = snapshot.labels
    if snapshot.susceptible and not states[:, snapshot.susceptible].any():
        names = ", ".join(labels[at] for at in snapshot.susceptible)
        message = f"the disease-free state is not determined: without the infection, no one is in {names}"
        raise InputError("A004", message, model.document.place("initial"), "Give a population.")
    suspects = [at for at in aftermath(snapshot) if at not in (*snapshot.infected, *snapshot.susceptible[:1])]
    emptied = states.copy()
    emptied[:, suspects] = 0.0
    # A flow with its own source to draw on is relapse, even if it is the only way in.
    suspects += [at for at in snapshot.susceptible[:1] if not states[:, at].any()]
    nodes = [each.people if each.asked is None else each.asked for each in snapshot.infections]
    known = snapshot.known(emptied)
    groups = model.groups
    leaves = [snapshot.variables[at] for at in suspects]
    slopes = sparse_jacobians(snapshot.system.graph, nodes, leaves, known, groups)
    for each, people, matrix in zip(
        snapshot.infections, snapshot.evaluate(nodes, known)[0], slopes, strict=True
    ):
        if not people.any() and (columns := matrix.indices[matrix.data > 0]).size:
            name = snapshot.system.states[suspects[columns[0] // groups]][0]
            message = f'"{name}" feeds the flow "{each.flow}", but is not listed as infected'
            raise InputError("A003", message, model.document.place("infected"), f'Add "{name}" to infected.')


def check_latent(snapshot: VectorField) -> None:
    """Refuse an unlisted compartment that people enter only while others are infected, and leave by falling ill."""
    system = snapshot.system
    transitions = snapshot.system.dynamics.transitions
    everywhere = np.abs(snapshot.initial()).mean(axis=1, keepdims=True).repeat(len(system.states), axis=1)
    cleared = everywhere.copy()
    cleared[:, snapshot.infected] = 0.0
    during, without = (
        snapshot.evaluate([each.people for each in transitions], snapshot.known(states))[0]
        for states in (everywhere, cleared)
    )
    infected = {snapshot.variables[at] for at in snapshot.infected}
    by_itself, caught = np.zeros((2, *snapshot.routes.shape), dtype=bool)
    entered = []
    for each, more, less in zip(transitions, during, without, strict=True):
        sources, targets = ([at for at, count in each.changes if sign * count > 0] for sign in (-1, 1))
        by_itself[np.ix_(sources, targets)] |= less.any()
        if sources and (more > less).any() and infected.intersection(system.graph.reachable([each.people])):
            caught[np.ix_(sources, targets)] = True
            entered += [(each.flow, sources, at) for at in targets if not snapshot.infected_changes(each)]
    for flow, sources, at in entered:
        onward = by_itself.copy()
        onward[sources] = False
        ahead = csgraph.breadth_first_order(sparse.csr_array(onward), at, return_predecessors=False)
        # If those who stay behind meet both infection and imports, the move is only caution or quarantine.
        is_caution = all(links[np.ix_(sources, snapshot.infected)].any() for links in (by_itself, caught))
        if np.isin(ahead, snapshot.infected).any() and not is_caution:
            name = system.states[at][0]
            message = f'the flow "{flow}" infects people into "{name}", which is not listed as infected'
            raise InputError(
                "A003", message, snapshot.model.document.place("infected"), f'Add "{name}" to infected.'
            )


def imports(snapshot: VectorField, states: Floats) -> list[str]:
    """The flows that bring infection although no one is infected."""
    people = snapshot.evaluate([each.people for each in snapshot.infections], snapshot.known(states))[0]
    flowing = [each.flow for each, flow in zip(snapshot.infections, people, strict=True) if flow.any()]
    return list(dict.fromkeys(filter(None, flowing)))

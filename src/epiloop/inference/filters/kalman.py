"""The extended Kalman filter and its smoother, for any model, in square-root form.

The estimate is `mean + root @ a` for standard normal a, so its covariance P = S Sᵀ can never turn indefinite.

    predict:  S ← the triangular factor, by QR, of [F S, G]    (F the Jacobian, G Gᵀ the process noise)
    update:   φ = Sᵀ h,  s = φᵀφ + R,  mean ← mean + S φ (y - hᵀ mean) / s,  S ← S (I - φ φᵀ / (s + √(s R)))

The update is Potter's, for one report y of variance R. Each step records how the old a follows from the new, which
gives the Rauch-Tung-Striebel smoother without any inverse.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from epiloop.differences import finite_differences
from epiloop.errors import ComputationError, InputError
from epiloop.inference.extensions import with_selections
from epiloop.inference.filters.random_walk import drifting
from epiloop.inference.filters.transition import Propagator
from epiloop.inference.filters.triggers import Triggers, margins
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.overrides import apply_once, resolve, with_inputs, with_policy
from epiloop.model.units import counts_flows
from epiloop.observation.delay import advance_pending
from epiloop.observation.series import check_observable

MOST_STATES = 600

_DIFFERENCE = 1e-5
# A population smaller than this is in shares, not in people.
_FEWEST_PEOPLE = 20
# One update leaves at least this share of a compartment, since an infection at zero could never return.
_LEAST_KEPT = 0.01


class KalmanFilter:
    """Call `predict` and `update` in any order, from day 0.

    `mean` and the rows of `root` cover the states (as `Propagator` orders them), then each drifting parameter on its
    own scale, then each observed name. A name that counts flows holds its count since its last update. Last come the
    pending reports of each name in `delays`, which gives its delay's distribution over days and needs whole steps.

    `drift` maps parameters to their process-noise SD (see `RandomWalk`), and `inputs` names the parameters that
    `predict` may set. A policy in the model is left out: what was done is an input. `prior_sd` is the relative SD of
    the initial states, and `drift_prior_sd` that of each walk's start. The flows have Poisson variance when
    `demographic_noise`, and the coefficient of variation `flow_cv` over a day. `history` needs `smoothing`.
    """

    def __init__(
        self,
        model: Model,
        observed: Sequence[str],
        *,
        drift: Mapping[str, float] | None = None,
        inputs: Sequence[str] = (),
        parameters: Mapping[str, object] | None = None,
        prior_sd: float = 0.5,
        drift_prior_sd: Mapping[str, float] | None = None,
        demographic_noise: bool = True,
        flow_cv: float = 0.0,
        smoothing: bool = False,
        delays: Mapping[str, Floats] | None = None,
    ) -> None:
        model, self.values = apply_once(model, parameters)
        self.inputs = {name: resolve(model, name) for name in inputs}
        model = with_inputs(with_policy(model, None) if model.policies else model, self.inputs.values())
        for name in observed:
            check_observable(model, name)
        model, self.drifts = drifting(model, self.values, drift or {}, drift_prior_sd or {})
        self.model = model = with_selections(model, observed)
        plain = Propagator(model, observed)
        start = plain.initial(self.values)[0]
        if len(start) > MOST_STATES:
            message = (
                f"the model has {len(start):,} states over its groups, and the filter takes {MOST_STATES}"
            )
            raise InputError("E005", message, hint="Use fewer groups or stages.")
        people = start.reshape(-1, model.groups)[plain.system.people].sum()
        self.in_people = not model.signed and people >= _FEWEST_PEOPLE
        self.propagator = Propagator(model, observed, float(demographic_noise and self.in_people), flow_cv)
        self.size = len(start)
        self.hidden = len(start) + len(self.drifts)
        self.rows = {name: self.hidden + at for at, name in enumerate(observed)}
        self.counts = [row for name, row in self.rows.items() if counts_flows(model, name)]
        self.delays = delays or {}
        self.width = self.hidden + len(self.rows)
        self._pending = {}
        for name, weights in self.delays.items():
            self._pending[name] = slice(self.width, self.width + len(weights) - 1)
            self.width += len(weights) - 1
        self.owners = np.array([name for name, _ in self.propagator.system.states])
        # The matrix that adds each compartment's stages, and which of its rows are infected.
        self.sums = np.kron(np.equal.outer(model.compartments, self.owners), np.eye(model.groups))
        self.is_infected = np.isin(model.compartments, model.infected).repeat(model.groups)
        self.process_sds = np.array([each.process_sd for each in self.drifts])
        self.bounds = np.array([each.bounds for each in self.drifts]).reshape(-1, 2).T
        self._low = np.concatenate([np.full(self.size, -np.inf), self.bounds[0]])
        self._high = np.concatenate([np.full(self.size, np.inf), self.bounds[1]])
        self.smoothing = smoothing
        self.restart(start, self.start_root(start, prior_sd))

    def start_root(self, states: Floats, prior_sd: float) -> Floats:
        """Independent errors in the states. The first compartment takes whoever is left, as in a model file."""
        root = np.diag(prior_sd * np.abs(states))
        groups = self.model.groups
        if self.model.population is not None and not self.model.signed:
            others = self.propagator.system.people[1:]
            root[:groups] = -root.reshape(-1, groups, self.size)[others].sum(axis=0)
        return root

    def restart(
        self, states: Floats, root: Floats, time: float = 0.0, positions: Floats | None = None
    ) -> None:
        """Begin again from states with the covariance `root @ root.T`, and with the walks at `positions`."""
        self.time = time
        self.mean = np.zeros(self.width)
        self.mean[: self.size] = states
        starts = [each.position(each.start) for each in self.drifts]
        self.mean[self.size : self.hidden] = starts if positions is None else positions
        self.root = np.zeros((self.width, root.shape[1] + len(self.drifts)))
        self.root[: self.size, : root.shape[1]] = root
        self.root[self.size : self.hidden, root.shape[1] :] = np.diag([each.prior_sd for each in self.drifts])
        self._links: list[tuple[Floats, Floats, bool]] = []
        self._marks: list[tuple[int, Floats, Floats]] = []
        self._triggers: Triggers | None = None
        if any(change.when is not None for change in self.model.changes):
            self._triggers = Triggers(self._margins(self.mean, time) >= 0)
        self._step(time, 1.0)

    def resumed(self, time: float, mean: Floats, root: Floats, smoothing: bool = False) -> "KalmanFilter":
        """A copy that goes on from this estimate, with the same inputs."""
        duplicate = copy.copy(self)
        duplicate.time = time
        duplicate.mean = mean.copy()
        duplicate.root = root.copy()
        duplicate.values = dict(self.values)
        duplicate.smoothing = smoothing
        duplicate._links = []
        duplicate._marks = []
        return duplicate

    def carried_root(self) -> Floats:
        """A S, where S is the root at the start, and A takes an error then to the error now. It needs `smoothing`."""
        carried = self.root
        for _, matrix, _ in reversed(self._links):
            carried = carried @ matrix.T
        return carried

    def _margins(self, mean: Floats, time: float) -> Floats:
        return margins(self.model, self.values_at(self.mean), time, mean[: self.size])

    def values_at(self, rows: Floats) -> dict[str, Floats]:
        """The model's values, with the drifting parameters as they are in `rows`, which are laid out as `mean`."""
        drifted = {each.name: each.value(rows[..., at]) for at, each in enumerate(self.drifts, self.size)}
        return self.values | drifted

    @property
    def states(self) -> Floats:
        """Over (state, group), in the order of `lowering.state_names`."""
        return self.mean[: self.size].reshape(-1, self.model.groups).copy()

    def predict(
        self, until: float, inputs: Mapping[str, float] | None = None, inflation: float = 1.0
    ) -> None:
        """Go on to day `until`. `inputs` hold until they are next given. `inflation` multiplies each process SD."""
        self.values |= {self.inputs[name]: np.asarray(float(value)) for name, value in (inputs or {}).items()}
        while self.time < until - 1e-9:
            self._step(min(math.floor(self.time + 1e-9) + 1.0, until), inflation)

    def linearised(
        self,
        point: Floats,
        scales: Floats,
        first: float,
        last: float,
        inputs: Mapping[str, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """The step from the states and walks at `point`, and its Jacobian by forward differences.

        The rows are those of `mean`, with no delay. The columns are those of `point`, whose typical sizes are
        `scales`, and then the noise of each flow.
        """
        size = self.size
        hidden = self.hidden
        centre = np.concatenate([point, np.zeros(self.propagator.noises if last > first else 0)])
        steps = np.full(len(centre), _DIFFERENCE)
        steps[:hidden] *= np.where(scales > 1e-200, scales, 1.0)
        high = np.full(len(centre), np.inf)
        high[:hidden] = self._high

        def advance(runs: Floats) -> Floats:
            starts = np.concatenate([runs[:, :size], runs[:, hidden:]], axis=1)
            found = self.propagator.advance(starts, {**self.values_at(runs), **(inputs or {})}, first, last)
            found = np.concatenate([found[:, :size], runs[:, size:hidden], found[:, size:]], axis=1)
            if last == first:
                found[:, self.counts] = 0
            return found

        state, jacobian = finite_differences(advance, centre, steps, "paired", high=high)
        if not np.isfinite(jacobian).all():
            hint = "An observed output may divide by zero there."
            raise ComputationError(
                "E006", f"the filter's estimate is not a number on day {last:g}", hint=hint
            )
        return state, jacobian

    def _step(self, until: float, inflation: float) -> None:
        hidden = self.hidden
        days = until - self.time
        scales = np.abs(self.mean[:hidden]) + np.sqrt(np.square(self.root[:hidden]).sum(axis=1))
        if self._triggers is None:
            mean, jacobian = self.linearised(self.mean[:hidden], scales, self.time, until)
        else:
            before = self._margins(self.mean, self.time)
            inputs = self._triggers.inputs(before)
            mean, jacobian = self.linearised(self.mean[:hidden], scales, self.time, until, inputs)
            self._triggers = self._triggers.stepped(before, self._margins(mean, until))
        propagated = jacobian[:, :hidden] @ self.root[:hidden]
        walk_noise = jacobian[:, self.size : hidden] * (self.process_sds * inflation * math.sqrt(days))
        # The mean beside the root, since delays and counts act on both alike.
        new = np.column_stack([mean, propagated, walk_noise, jacobian[:, hidden:] / math.sqrt(days or 1)])
        after = np.zeros((self.width, new.shape[1]))
        after[: len(new)] = new
        earlier = np.zeros_like(after)
        earlier[:, : 1 + propagated.shape[1]] = np.column_stack([self.mean, self.root])
        for name, pending in self._pending.items():
            row = self.rows[name]
            after[row], after[pending] = advance_pending(
                self.delays[name], earlier[pending], new[row], not days
            )
        after[self.counts] += earlier[self.counts]
        pre_array = after[:, 1:]
        if self.smoothing:
            orthogonal, triangle = np.linalg.qr(pre_array.T)
            self._link(np.zeros(propagated.shape[1]), orthogonal[: propagated.shape[1]], forgets=True)
        else:
            triangle = np.asarray(np.linalg.qr(pre_array.T, mode="r"))
        self.time = until
        self.mean = after[:, 0].copy()
        self.root = triangle.T

    def expected(self, name: str) -> tuple[float, float]:
        """The mean and the variance of an observed name, without a report's noise."""
        row = self.rows[name]
        return float(self.mean[row]), float(self.root[row] @ self.root[row])

    def update(self, reports: Mapping[str, float], variances: Mapping[str, float]) -> None:
        """Take in reports of the present moment, each with the variance of its noise. NaN is a missing report."""
        before = self.mean.copy()
        identity = np.eye(self.root.shape[1])
        for name, reported in reports.items():
            expected, variance = self.expected(name)
            if variance > 0 and not math.isnan(reported):
                phi = self.root[self.rows[name]].copy()
                innovation_variance = variance + variances[name]
                divisor = innovation_variance + math.sqrt(innovation_variance * variances[name])
                shift = phi * (reported - expected) / innovation_variance
                self._move(shift, identity - phi[:, None] * phi / divisor)
        self._constrain(before)
        if self.smoothing:
            self._marks.append((len(self._links), self.mean.copy(), self.root.copy()))
        self.count_from_now(list(reports))

    def count_from_now(self, names: Sequence[str]) -> None:
        """Drop what these names have counted so far, as after a gap in their reports."""
        rows = [self.rows[name] for name in names if self.rows[name] in self.counts]
        self.mean[rows] = 0
        self.root[rows] = 0

    def _move(self, shift: Floats, matrix: Floats) -> None:
        self.mean = self.mean + self.root @ shift
        self.root = self.root @ matrix
        self._link(shift, matrix, forgets=False)

    def _constrain(self, before: Floats) -> None:
        """Project onto the ranges in the metric of the covariance, which keeps whatever the model conserves."""
        low = self._low.copy()
        if not self.model.signed:
            low[: self.size] = _LEAST_KEPT * before[: self.size]
        mean = self.mean[: self.hidden]
        root = self.root[: self.hidden]
        if ((low <= mean) & (mean <= self._high)).all():
            return
        from scipy.optimize import nnls

        # Lawson and Hanson's least-distance problem: the shortest shift with sides @ shift >= gaps.
        sides = np.vstack([root, -root])
        gaps = np.concatenate([low - mean, mean - self._high])
        lengths = np.linalg.norm(sides, axis=1)
        kept = np.isfinite(gaps) & (lengths > 0) & (gaps > -1e6 * lengths)
        system = np.column_stack([sides, gaps])[kept].T / lengths[kept]
        target = np.eye(len(system))[-1]
        residual = system @ nnls(system, target)[0] - target
        if residual[-1] < 0:
            self._move(-residual[:-1] / residual[-1], np.eye(root.shape[1]))
        self.mean[: self.hidden] = np.clip(self.mean[: self.hidden], low, self._high)

    def _link(self, shift: Floats, matrix: Floats, forgets: bool) -> None:
        if self.smoothing:
            self._links.append((shift, matrix, forgets))

    def history(self, smoothed: bool) -> tuple[Floats, Floats]:
        """The means and covariances after each update: given the reports until then, or given all of them."""
        shift = np.zeros(self.root.shape[1])
        covariance = np.eye(self.root.shape[1])
        links = list(self._links)
        means = []
        covariances = []
        for position, mean, root in reversed(self._marks):
            while smoothed and len(links) > position:
                offset, matrix, forgets = links.pop()
                shift = offset + matrix @ shift
                covariance = matrix @ covariance @ matrix.T
                if forgets:
                    covariance += np.eye(len(matrix)) - matrix @ matrix.T
            means.append(mean + root @ shift if smoothed else mean)
            covariances.append(root @ covariance @ root.T if smoothed else root @ root.T)
        return np.array(means[::-1]), np.array(covariances[::-1])

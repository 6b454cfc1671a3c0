"""A local search for the best groups: assign each task to a gain, refit the gains, repeat."""

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bisimlqr._support.arrays import Array, Index
from bisimlqr._support.batches import take
from bisimlqr.lqr.evaluation import Evaluation, evaluate_unchecked
from bisimlqr.lqr.per_task_optimum import search_own_best
from bisimlqr.lqr.riccati import own_optima
from bisimlqr.lqr.stacked_bfgs import radii_under
from bisimlqr.lyapunov.auto import AUTO
from bisimlqr.optimizers.base import Optimizer, Status
from bisimlqr.optimizers.minimax import Minimax
from bisimlqr.optimizers.newton import Newton
from bisimlqr.optimizers.orders import dynamic_design, in_balanced_form
from bisimlqr.optimizers.restarts import best_design, best_of_starts
from bisimlqr.optimizers.stabilization import fails_alone, least_unstable, stabilize_alone
from bisimlqr.optimizers.starting_points import StartingPoints
from bisimlqr.plants.stacks import shares
from bisimlqr.requirements.base import meets_requirements, needs_set_points, shortfall
from bisimlqr.responses.set_points import with_set_points
from bisimlqr.tasks.task_set import TaskSet

_PROBES = 16  # own gains under which tasks are compared
_MOST_CLUSTERED = 256  # clustering is quadratic, so a larger fleet is sampled
_SMALL_FLEET = 32  # up to here one task moves its group's gain, and single moves pay
_RESTARTS_UP_TO = 8  # groups; beyond, only the previous grouping is extended
_ROUNDS = 100
_REFUSALS = 3  # tasks that no group can take, after which the rest are not offered


class Grouping(NamedTuple):
    """Gains, what every task would cost under each, and the one that each task has."""

    gains: Array
    table: Array  # groups × tasks
    labels: Index

    @property
    def costs(self) -> Array:
        """Each task's cost in its own group; infinite while that gain does not serve it."""
        return self.table[self.labels, np.arange(len(self.labels))]


class Search:
    """Finds groupings of one fleet, for the least mean cost or else the least worst ratio."""

    def __init__(
        self, tasks: TaskSet, rng: np.random.Generator, optimizer: Optimizer | None, *, worst: bool
    ) -> None:
        self.tasks, self.rng, self.worst = tasks, rng, worst
        self.optima, self.shares = own_optima(tasks), len(tasks) * shares(tasks)
        shared, radii = least_unstable(StartingPoints.of(tasks, self.optima))
        self._shared = shared if radii.max() < 1 else None
        self.own = search_own_best(tasks, self.optima, self._shared, AUTO)
        if np.isinf(self.own.costs).any():
            self.own = search_own_best(tasks, self.optima, self._stabilize_each(), AUTO)
        self._optimizer = optimizer or (
            Minimax(tolerance=1e-7) if worst else Newton(tolerance=1e-11)
        )
        self._fitted: dict[bytes, Array] = {}  # restarts meet the same groups again and again
        self._served: dict[bytes, Index] = {}  # for which tasks each gain was fitted
        self._conflicts: list[frozenset[int]] = []  # groups that no gain was found to serve
        self.one_gain: Evaluation | None = None  # the fleet under its best stabilising gain
        self._alone: dict[int, Evaluation] = {}
        self._tree: tuple[Index, Array] | None = None

    def _stabilize_each(self) -> Array:
        """The own gains, with a more thorough search for each task that has none yet."""
        gains, lost = self.own.gains.copy(), list[str]()
        for k in np.flatnonzero(np.isinf(self.own.costs)):
            if (gain := stabilize_alone(self.tasks, int(k))) is not None:
                gains[k] = gain
            elif len(lost := [*lost, self.tasks.names[k]]) == _REFUSALS:
                break
        if lost:
            raise fails_alone(lost)
        return gains

    def path(self) -> Iterator[Grouping]:
        """The best grouping found into 1, 2, … N groups. Each starts from the one before."""
        gain = self.own.gains.mean(axis=0)
        if self._shared is not None:
            start = self._evaluation(np.arange(len(self.tasks)), self._shared)
            if self.tasks._structure.order:
                gain = dynamic_design(self.tasks, self._optimizer, AUTO)[0].gain
            else:
                gain = best_design(self._optimizer, start).gain
            self.one_gain = start.at(gain)
        best = self._alternate(self._grouping([gain]), _ROUNDS)
        yield best
        for n_groups in range(2, len(self.tasks) + 1):
            starts = [self._extend(best, n_groups, greedy=True)]
            if n_groups <= _RESTARTS_UP_TO:
                starts += self._restarts(best, n_groups)
            if len(self.tasks) <= _SMALL_FLEET:
                settled = sorted(
                    (self._alternate(start, _ROUNDS) for start in starts), key=self._score
                )
                best = min(map(self._move_tasks, settled[:3]), key=self._score)
            else:  # refitting is costly, so only the best start after two rounds is finished
                leader = min((self._alternate(start, 2) for start in starts), key=self._score)
                best = self._alternate(leader, _ROUNDS)
            yield best

    def _score(self, grouping: Grouping) -> tuple[int, float, float]:
        """Lower is better: first the tasks left unserved, then the objective."""
        costs = grouping.costs
        served = np.isfinite(costs)
        worst = (costs[served] / self.own.costs[served]).max(initial=0) if self.worst else 0
        return int((~served).sum()), float(worst), float(self.shares[served] @ costs[served])

    def _regrets(self, costs: Array) -> Array:
        return costs / self.own.costs - 1 if self.worst else costs - self.own.costs

    def _evaluation(self, members: Index, gain: Array) -> Evaluation:
        known = take(self.optima, members), take(self.own, members)
        return evaluate_unchecked(self.tasks[members], gain.copy(), AUTO, *known)

    def _costs(self, gain: Array) -> Array:
        """A gain serves no task that it leaves unstable or short of a requirement: that costs ∞."""
        point = evaluate_unchecked(self.tasks, gain.copy())
        if (
            needs_set_points(self.tasks)
            and (members := self._served.get(gain.tobytes())) is not None
        ):
            # The feedforward and its weights are those of the group that the gain was made for.
            point = with_set_points(point, self.tasks[members].controller(gain))
        return np.where(meets_requirements(point), point.costs, np.inf)

    def alone(self, k: int) -> Evaluation:
        """One task under its own best gain that meets the requirements, or else the closest."""
        if k not in self._alone:
            point = self._evaluation(np.array([k]), self.own.gains[k])
            if shortfall(point):
                point = point.at(best_of_starts(self._optimizer, point, None).gain)
            self._alone[k], self._served[point.gain.tobytes()] = point, np.array([k])
        return self._alone[k]

    def _grouping(self, gains: list[Array]) -> Grouping:
        table = np.array([self._costs(gain) for gain in gains])
        return Grouping(np.array(gains), table, table.argmin(axis=0))

    def _restarts(self, previous: Grouping, n_groups: int) -> list[Grouping]:
        starts = [self._extend(self._by_similarity(n_groups), n_groups, greedy=True)]
        for _ in range(4 if len(self.tasks) <= _SMALL_FLEET else 1):
            seed = self._grouping([self.alone(int(self.rng.integers(len(self.tasks)))).gain])
            starts += [self._extend(base, n_groups, greedy=False) for base in (seed, previous)]
        return starts

    def _by_similarity(self, n_groups: int) -> Grouping:
        """Cluster the tasks: two are alike if the same gains suit them."""
        from scipy.cluster.hierarchy import fcluster, ward

        if self._tree is None:
            sample = self.rng.permutation(len(self.tasks))[:_MOST_CLUSTERED]
            some, own = self.tasks[sample], take(self.own, sample)
            costs = np.array(
                [evaluate_unchecked(some, K.copy()).costs for K in own.gains[:_PROBES]]
            )
            likeness = np.divide(own.costs, costs, out=np.ones_like(costs), where=costs > own.costs)
            self._tree = sample, ward(np.sqrt(likeness).T)
        sample, tree = self._tree
        clusters = fcluster(tree, n_groups, criterion="maxclust")
        members = [np.sort(sample[clusters == cluster]) for cluster in np.unique(clusters)]
        return self._grouping([self._fit(m, self.own.gains[m].mean(axis=0)) for m in members])

    def _extend(self, grouping: Grouping, n_groups: int, *, greedy: bool) -> Grouping:
        """Add tasks' own gains: the worst served, or drawn by regret as in k-means++."""
        gains, table, labels = grouping
        while len(gains) < n_groups:
            regrets = self._regrets(table.min(axis=0)).clip(min=1e-300)
            if np.isinf(regrets).any():
                regrets = np.isinf(regrets).astype(np.float64)
            k = (
                regrets.argmax()
                if greedy
                else self.rng.choice(len(labels), p=regrets / sum(regrets))
            )
            gains = np.concatenate((gains, self.alone(int(k)).gain[None]))
            table = np.vstack((table, self._costs(gains[-1])))
        return Grouping(gains, table, labels)

    def _alternate(self, grouping: Grouping, rounds: int) -> Grouping:
        """Assign and refit until no task changes its group. No round raises the score."""
        for done in range(rounds):
            moved = self._assign(grouping)
            if done and (moved.labels == grouping.labels).all():
                break
            grouping = self._assign_unserved(self._refit(moved))
        return grouping

    def _assign(self, grouping: Grouping) -> Grouping:
        """Move each task to its cheapest gain, and leave no group empty."""
        gains, table = grouping.gains.copy(), grouping.table.copy()
        cheapest = table.min(axis=0)
        moves = cheapest < (1 - 1e-12) * grouping.costs
        labels = np.where(moves, table.argmin(axis=0), grouping.labels)
        lost = np.flatnonzero(np.isinf(cheapest))
        if len(lost):
            labels[lost] = radii_under(self.tasks[lost], gains[:, None]).argmin(axis=0)
        for empty in np.setdiff1d(np.arange(len(gains)), labels):
            shares = np.bincount(labels)[labels] > 1
            k = np.where(shares, self._regrets(cheapest), -np.inf).argmax()
            labels[k], gains[empty] = empty, self.alone(int(k)).gain
            table[empty] = self._costs(gains[empty])
        return Grouping(gains, table, labels)

    def _refit(self, grouping: Grouping) -> Grouping:
        gains, table, labels = grouping.gains.copy(), grouping.table.copy(), grouping.labels
        for group, old in enumerate(grouping.gains):
            members = np.flatnonzero(labels == group)
            new = self._fit(members, old)
            if not np.array_equal(new, old):
                costs = self._costs(new)
                if self._value(costs, members) <= self._value(table[group], members):
                    gains[group], table[group] = new, costs
        return Grouping(gains, table, labels)

    def _assign_unserved(self, grouping: Grouping) -> Grouping:
        """Offer tasks that no gain serves yet to each group, one at a time and hardest last."""
        refused: list[int] = []
        while len(refused) < _REFUSALS:
            served = np.isfinite(grouping.costs)
            lost = np.setdiff1d(np.flatnonzero(np.isinf(grouping.table).all(axis=0)), refused)
            if not len(lost):
                break
            radii = radii_under(self.tasks[lost], grouping.gains[:, None])
            nearest = radii.min(axis=0).argmin()
            k = int(lost[nearest])
            for group in np.argsort(radii[:, nearest]):
                members = np.union1d(np.flatnonzero(served & (grouping.labels == group)), k)
                gain = self._fit(members, grouping.gains[group])
                if np.isfinite((costs := self._costs(gain))[members]).all():
                    grouping = copy.deepcopy(grouping)
                    grouping.gains[group], grouping.table[group] = gain, costs
                    grouping.labels[k] = group
                    grouping = self._assign(grouping)
                    break
            else:
                refused.append(k)
        return grouping

    def _value(self, costs: Array, members: Index) -> tuple[int, float]:
        regrets = self._regrets(costs)[members]
        served = np.isfinite(regrets)
        total = float(self.shares[members][served] @ regrets[served])
        return int((~served).sum()), regrets[served].max(initial=0) if self.worst else total

    def _fit(self, members: Index, gain: Array) -> Array:
        """The best gain for a group, from `gain` on; `gain` itself if none stabilises the group."""
        if len(members) == 1:
            return self.alone(int(members[0])).gain
        key = np.packbits(np.bincount(members, minlength=len(self.tasks))).tobytes()
        if key not in self._fitted:
            point = self._evaluation(members, gain)
            together = frozenset(members.tolist())
            hopeless = any(map(together.issuperset, self._conflicts))
            if not point.stable and not hopeless:
                points = StartingPoints.of(point.tasks, point._optima)
                point = point.at(least_unstable(points, self.rng, n_starts=1)[0])
                if not point.stable:
                    self._conflicts.append(together)
            if not point.stable or (hopeless and shortfall(point)):
                return gain
            run = self._optimizer.run(point)
            if run.status is Status.UNMET:
                self._conflicts.append(together)
            self._fitted[key] = in_balanced_form(run, point).gain
            self._served[self._fitted[key].tobytes()] = members
        return self._fitted[key]

    def _move_tasks(self, grouping: Grouping) -> Grouping:
        """Try each task in its second-best group, with both gains refitted."""
        n_tasks, failures = len(self.tasks), 0
        for k in itertools.cycle(range(n_tasks)):
            if failures == n_tasks:
                break
            failures += 1
            labels, others = grouping.labels.copy(), grouping.table[:, k].copy()
            if (labels == labels[k]).sum() == 1:
                continue
            labels[k] = next(group for group in np.argsort(others) if group != labels[k])
            trial = self._refit(grouping._replace(labels=labels))
            unserved, worst, total = self._score(grouping)
            if self._score(trial) < (unserved, worst * (1 - 1e-6), total * (1 - 1e-9)):
                grouping, failures = self._alternate(trial, _ROUNDS), 0
        return grouping

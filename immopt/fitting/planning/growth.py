"""Growing a sum term by term.

The best fit so far is kept for each number of terms. From each of those, a term is added by a search, or the term with
the worst residuals is split in two; and the term that the others can best make up for is dropped. Whatever improves on
the best fit of its size is taken further in the same way. So the sum may grow past the wanted size and shrink again,
which trades a wrong term for a right one.

A term whose shape is far from the others' is also tried with theirs. Terms of an intricate shape can be wrong in ways
that all this does not mend. If a pattern is left, the sum is therefore grown again: first with every term held near
the typical shape; then with care, by longer searches and new ones for old terms; and last near the new typical shape.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.search.exploring import CLEAR_TREND
from immopt.fitting.execution.family import Family, State
from immopt.fitting.execution.job import Job
from immopt.fitting.execution.worker import blas_limit
from immopt.fitting.planning.counting import SLIGHT, Judge, has_pattern

# Evaluations in the search for the first term, and for others.
_FIRST_SEARCH = 3000
_SEARCH = 600
_CAREFUL_SEARCH = 1500
_EQUAL = 0.01  # Rough fits whose costs differ by less than this share are the same.
_SAME = 0.2  # Effects that differ by less than this share are those of the same terms.
# Of a descent in two terms, and in all.
_LOCAL_TRIALS = 12
_TRIALS = 25
_CERTAIN = 5.0  # A parameter of so many standard errors is well determined.
_SPLITS = 2  # Terms that are tried for a split, and for dropping.
_APART = 0.35  # Each half of a split term moves as far as changes it by this share.
_BETTER = 0.5  # In variances of one point, the gain that makes a fit worth taking further.
_UNLIKE = 3.0  # A shape parameter that is so many times the typical one, or that share of it, is odd.
_SCATTERS = 5.0  # So is one that is so many median deviations from it,
_ENOUGH = 6  # if there are so many terms to measure that deviation by.
_NEAR = 2.0  # When a sum is grown with the typical shape, each term stays within this factor of it.
_BEYOND = 3  # Terms beyond the wanted number that are tried in any case, while a pattern is left.
# For each wanted term, the most fits that are taken further: at first, and in all.
_BRIEF_STEPS = 2
_STEPS = 8


def _scaled_covariance(state: State) -> tuple[Array, Array]:
    """The lengths of the Jacobian's columns, and the covariance for columns of length one."""
    lengths = np.linalg.norm(state.triangle, axis=0) + 1e-300
    scaled = np.nan_to_num(state.triangle / lengths)
    return lengths, np.linalg.inv(scaled.T @ scaled + 1e-10 * np.eye(lengths.size))


class Growth:
    def __init__(self, family: Family, is_careful: bool = False, shape: Array | None = None) -> None:
        self.family = family
        self.width = family.places.shape[1]
        self.none = np.empty((0, self.width))
        self.best: dict[int, State] = {}
        self.waiting: set[int] = set()  # The sizes whose best fit has not been taken further.
        self.repeated: dict[int, float] = {}  # The costs that another growth has reached too.
        self.steps = 0
        self._judged: State | None = None
        self.is_careful = is_careful
        self.shape = shape
        self.doubted: dict[int, list[Array]] = {1: [], 2: []}  # The effects of the terms that have been searched anew.

    def bic(self, count: int) -> float:
        state = self.best[count]
        points = self.family.points
        squares = state.cost**2
        if not self.family.noise.absolute:  # Data without noise have that of a rough descent.
            squares = max(squares, 1e-20 * self.best[1].cost ** 2, 1e-300)
        misfit = self.family.noise.criterion(squares, points, float)
        return float(misfit) + count * self.width * math.log(points)

    def _offer(self, state: State) -> None:
        """Fit all terms together, and keep that if it is the best of its size."""
        if state.cost == math.inf or (self.best and self.family.is_spent):
            return
        count = len(state.terms)
        state = self.family.refined(state.others, self.none, state.terms, _TRIALS)
        before = self.best[count].cost if count in self.best else math.inf
        if state.cost < before:
            self.best[count] = state
            is_exact_again = state.cost < 1e-10 * self.best[1].cost and before < math.inf
            if state.cost**2 * (1 + _BETTER / state.residuals.size) < before**2 and not is_exact_again:
                self.waiting.add(count)

    def _columns(self, state: State) -> Array:
        """The lengths of the Jacobian's columns, with a row for each term."""
        return np.linalg.norm(state.triangle, axis=0)[state.others.size :].reshape(state.terms.shape)

    def _halves(self, state: State, k: int) -> list[State]:
        """Term k as two, set apart in each of its parameters in turn."""
        term = state.terms[k]
        lengths = self._columns(state)[k]
        linear = self.family.linear
        size = np.linalg.norm((lengths * term)[linear]) if linear.any() else state.cost
        found = []
        known = np.delete(state.terms, k, axis=0)
        for j in np.flatnonzero(~linear & (lengths > 0)):
            pair = np.tile(np.where(linear, term / 2, term), (2, 1))
            pair[:, j] += _APART * size / lengths[j] * np.array([-1, 1])
            found.append(self.family.refined(state.others, known, pair, _LOCAL_TRIALS))
        return found

    def _grow(self, state: State) -> None:
        if self.shape is not None:
            self._offer(self.family.searched(state.others, state.terms, self.shape, _SEARCH, True))
            return
        typical = state.terms[np.argsort((state.effects**2).sum(axis=1))[len(state.terms) * 2 // 3]]
        self._offer(
            self.family.searched(state.others, state.terms, typical, _CAREFUL_SEARCH if self.is_careful else _SEARCH)
        )
        troubled = np.argsort(-state.effects @ state.residuals**2)[:_SPLITS]
        if self.family.is_spent:
            return
        if splits := [half for k in troubled for half in self._halves(state, k)]:
            self._offer(min(splits, key=lambda found: found.cost))

    def _reconsider(self, state: State) -> None:
        """Search anew for the term with the worst residuals, and for one in the place of the two that overlap most."""
        effects = state.effects
        overlaps = np.triu(np.sqrt(effects) @ np.sqrt(effects).T, 1)
        pairs = np.column_stack(np.unravel_index(np.argsort(-overlaps, axis=None), overlaps.shape))[: len(effects) - 1]
        for choices in (np.argsort(-effects @ state.residuals**2)[:, None], pairs[overlaps[tuple(pairs.T)] > _SAME]):
            for chosen in choices:
                effect = effects[chosen].mean(axis=0)
                doubted = self.doubted[chosen.size]
                if all(abs(effect - before).sum() > _SAME for before in doubted):
                    doubted.append(effect)
                    known = np.delete(state.terms, chosen, axis=0)
                    self._offer(self.family.searched(state.others, known, state.terms[chosen[0]], _CAREFUL_SEARCH))
                    break

    def _conform(self, state: State) -> None:
        typical = np.median(state.terms, axis=0) if self.shape is None else self.shape
        ratios = state.terms / typical
        scatter = np.median(abs(np.log(abs(ratios))), axis=0)
        limit = np.minimum(np.exp(_SCATTERS * scatter), _UNLIKE) if len(ratios) >= _ENOUGH else _UNLIKE
        odd = ~((1 / limit <= ratios) & (ratios <= limit)) & self.family.is_shape
        if odd.any():
            self._offer(State(0.0, state.others, np.where(odd, typical, state.terms)))

    def typical(self, counts: range) -> Array:
        """The median of the terms that are both well determined and compact.

        Most terms can be wrong: broad ones that cancel, spikes in the noise, or doublets of two distant peaks.
        """
        state = self.best[self.wanted(counts)]
        lengths, cov = _scaled_covariance(state)
        errors = (np.sqrt(abs(cov.diagonal())) / lengths)[state.others.size :].reshape(state.terms.shape)
        certainty = np.nan_to_num(abs(state.terms) / errors)[:, self.family.is_shape].min(axis=1, initial=np.inf)
        certain = certainty >= min(np.median(certainty), _CERTAIN * state.cost / math.sqrt(state.residuals.size))
        compact = certain & ~(state.extents > _UNLIKE * state.extents[certain].min())
        return np.quantile(state.terms[compact], 0.5, axis=0, method="lower")

    def _losses(self, state: State) -> Array:
        """For each term, by how much the sum of squares would rise without it, if the model were linear."""
        if not (linear := self.family.linear).any():
            return np.zeros(len(state.terms))
        lengths, cov = _scaled_covariance(state)
        places = state.others.size + np.arange(state.terms.size).reshape(state.terms.shape)
        sizes = state.terms * linear * lengths[places]
        blocks = cov[places[:, :, None], places[:, None]]
        return np.einsum("ij,ijk,ik->i", sizes, np.linalg.pinv(blocks, hermitian=True), sizes)

    def _without(self, state: State, k: int) -> State:
        """A term's share goes to the one that is most like it, since the two may have been cancelling."""
        linear = self.family.linear
        count = len(state.terms)
        terms = state.terms.copy()
        if linear.any():
            own = state.triangle[:, state.others.size :].reshape(-1, count, self.width)[:, :, linear]
            rest = np.delete(own, k, axis=1).reshape(len(own), -1)
            lengths = np.linalg.norm(rest, axis=0) + 1e-300
            shares = np.linalg.lstsq(rest / lengths, own[:, k] @ terms[k, linear], 1e-6)[0] / lengths
            terms[np.ix_(np.arange(count) != k, linear)] += shares.reshape(count - 1, -1)
        return State(0.0, state.others, np.delete(terms, k, axis=0))

    def _shrink(self, state: State) -> None:
        losses = self._losses(state)
        count = len(state.terms)
        for k in np.argsort(losses)[: _SPLITS if self.family.linear.any() else count]:
            if state.cost**2 + losses[k] < self.best[count - 1].cost ** 2:
                self._offer(self._without(state, k))

    def judge(self) -> Judge:
        richest = min(self.best.values(), key=lambda state: state.cost)
        if self._judged is not richest:
            self._judged = richest
            self._judge = Judge(self.family, richest)
        return self._judge

    def wanted(self, counts: range) -> int:
        """The largest of these sizes whose best fit has a real term that the next smaller one lacks."""
        sizes = [count for count in sorted(self.best, reverse=True) if counts[0] < count <= counts[-1]]
        real = (count for count in sizes if self.judge()(self.best[count], self.best[count - 1]).is_real)
        least = next(real, counts[0])
        return next(count for count in counts if count >= least)

    def pruned(self, state: State, counts: range) -> tuple[State, float]:
        """Without the terms that are not real, as far as the counts allow; and the evidence for the weakest one left.

        The best fit of a size may patch a tall peak before it has a small one, so any of its terms may be unreal.
        """
        weakest = math.inf
        while len(state.terms) > 1 and not self.family.is_late:
            weakest = math.inf
            for k in np.argsort(self._losses(state)):
                rest = self._without(state, k)
                poorer = self.family.refined(rest.others, self.none, rest.terms, _TRIALS)
                if poorer.cost == math.inf:
                    continue
                verdict = self.judge()(state, poorer)
                if not verdict.is_real and counts.step == 1 and len(poorer.terms) in counts:
                    break
                weakest = min(weakest, verdict.evidence)
            else:
                break
            state = poorer
        return state, weakest

    def _leaves_nothing(self, count: int) -> bool:
        """Whether the residuals are only rounding, whose patterns mean nothing."""
        return self.best[count].cost < 1e-8 * self.best[1].cost

    def is_doubtful(self, counts: range) -> bool:
        """Whether a pattern is left, or more terms would pay."""
        if (wanted := self.wanted(counts)) not in self.best or self._leaves_nothing(wanted):
            return False
        state = self.best[wanted]
        if len(counts) > 1 and self.family.has_position:  # A slight pattern is that of the line shape.
            return has_pattern(state.residuals) and self._is_far_off(state)
        return has_pattern(state.residuals) or min(self.best, key=self.bic) > wanted

    def _is_far_off(self, state: State) -> bool:
        residuals = state.residuals[self.family.counted]
        return bool(residuals[1:] @ residuals[:-1] > (SLIGHT * self.best[1].cost) ** 2)

    def is_unfinished(self, count: int) -> bool:
        """Whether a clear pattern is left, in a fit that no second growth has found too."""
        if count not in self.best:
            return True
        state = self.best[count]
        is_repeated = math.isclose(self.repeated.get(count, 0.0), state.cost, rel_tol=_EQUAL)
        return not is_repeated and not self._leaves_nothing(count) and has_pattern(state.residuals, CLEAR_TREND)

    def overlaps(self, counts: range) -> bool:
        """Whether two of the wanted terms act on nearly the same points, and so may stand for one."""
        roots = np.sqrt(self.best[self.wanted(counts)].effects) if self.wanted(counts) in self.best else self.none
        return bool((np.triu(roots @ roots.T, 1) > 1 - _SAME).any())

    def _ceiling(self, counts: range) -> int:
        """The most terms that are worth trying now. It goes on beyond the wanted number while more terms pay."""
        sizes = sorted(self.best)
        wanted = self.wanted(counts)
        extra = _BEYOND if wanted not in sizes or has_pattern(self.best[wanted].residuals) else 1 + (len(counts) > 1)
        if len(counts) == 1:
            wanted = max(wanted, min(sizes, key=self.bic))
        elif len(sizes) > 1 and self.judge().is_promising(self.best[sizes[-1]], self.best[sizes[-2]]):
            wanted = max(wanted, sizes[-1] - 1)
        return min(wanted + extra, counts[-1] + max(_BEYOND, counts[-1] // 2))

    def take_over(self, others: dict[int, State]) -> None:
        for count, state in others.items():
            if count in self.best and math.isclose(state.cost, self.best[count].cost, rel_tol=_EQUAL):
                self.repeated[count] = state.cost
            if count not in self.best or state.cost < self.best[count].cost:
                self.best[count] = state
                self.waiting.add(count)

    def with_count(self, count: int) -> State | None:
        """The best fit of this size. If the budget has ended before that, the largest one with empty terms added."""
        smaller = [size for size in self.best if size <= count]
        if not smaller or not (count in self.best or self.family.is_spent):
            return None
        state = self.best[max(smaller)]
        added = np.resize(state.terms, (count - len(state.terms), self.width))
        return state._replace(terms=np.vstack([state.terms, np.where(self.family.linear, 0.0, added)]))

    def _next_count(self, counts: range, most_steps: int, ceiling: int) -> int | None:
        """The size whose best fit is taken further. With no steps left, the sum only grows to the least size."""
        due = [count for count in self.waiting if count <= ceiling]
        if self.steps < most_steps:
            return min(due, default=None)
        return None if counts[0] in self.best else max(due, default=None)

    def run(self, counts: range, is_brief: bool = False) -> None:
        """Improve `best`, the best fit of each number of terms."""
        family = self.family
        most_steps = (_BRIEF_STEPS if is_brief else _STEPS) * (counts[-1] + _BEYOND)
        if not self.best:
            others = family.start[family.others]
            self._offer(family.searched(others, self.none, self.shape, _FIRST_SEARCH, self.shape is not None))
        while self.best and not family.is_spent:
            ceiling = min(self._ceiling(counts), (family.points - len(family.others)) // self.width)
            count = self._next_count(counts, most_steps, ceiling)
            if count is None:
                break
            state = self.best[count]
            self.steps += 1
            self.waiting.remove(count)
            if self.is_careful:
                self._reconsider(state)
            if count > 2:
                self._conform(state)
            if self.best[count] is not state and count in self.waiting:
                continue
            if count > 1:
                self._shrink(state)
            if count < ceiling:
                self._grow(state)


class Choice(NamedTuple):
    state: State | None  # None if no fit was found.
    criteria: dict[int, float]  # By how much BIC is higher with one term fewer, and with one more.


def _chosen(growth: Growth, counts: range) -> Choice:
    wanted = growth.wanted(counts)
    if len(counts) == 1 or wanted not in growth.best:
        return Choice(growth.with_count(wanted), {wanted: 0.0})
    state, weakest = growth.pruned(growth.best[wanted], counts)
    count = len(state.terms)
    criteria = {count: 0.0}
    if count > counts[0] and weakest < math.inf:
        criteria[count - 1] = weakest
    if count < counts[-1] and count + 1 in growth.best:
        criteria[count + 1] = -growth.judge()(growth.best[count + 1], state).evidence
    return Choice(state, criteria)


def grown(job: Job, counts: range, maxeval: float, most_work: float) -> tuple[Growth, Choice]:
    """For one curve: the best fit of each size, and the one that is chosen. The job's own size does not matter."""
    job = replace(job, monitor=job.monitor.aside())
    with Family(job, maxeval, most_work) as family, blas_limit(family.places.shape[1] * counts[-1]):
        growth = Growth(family)
        growth.run(counts, is_brief=True)
        for is_careful in (False, True, False):
            if family.is_spent or not (growth.is_doubtful(counts) or (len(counts) > 1 and growth.overlaps(counts))):
                break
            shape = None if is_careful else growth.typical(counts)
            again = Growth(family, is_careful, shape)
            with family.near(shape, _NEAR):
                again.run(counts, not is_careful)
            growth.take_over(again.best)
            growth.run(counts)
        return growth, _chosen(growth, counts)

"""A single fit whose noise has unknowns of its own. The noise and the curve are found in turns."""

from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.engine.codes import CALLBACK, OUT_OF_TIME, SUCCESSES
from immopt.fitting.execution.monitor import Monitor
from immopt.fitting.inference import bands
from immopt.fitting.inference.building import solution_of
from immopt.fitting.inference.solution import Solution
from immopt.fitting.planning.request import Request, Step
from immopt.fitting.planning.solving import solve
from immopt.fitting.problem.data.curves import Curves
from immopt.fitting.problem.definition import Problem
from immopt.fitting.problem.noise.normal import Noise

_TURNS = 40
_STEADY = 1e-4  # In standard errors. The turns end when no parameter moves farther.
_OF_THE_SEARCH = ("starts", "reached", "rival", "rival_share", "is_unfinished", "is_late", "criteria", "candidates")


def _refitted(last: Solution, noise: Noise, curves: Curves, monitor: Monitor) -> Solution:
    """From the last solution. What its search has learnt stays."""
    problem = replace(last.problem, noise=noise)
    local = problem.local(last.varied)
    local = replace(local, options=local.options._replace(maxeval=max(problem.options.maxeval - last.evaluations, 1)))
    applied = noise.applied(curves)
    request = Request(monitor, True, Step.REFIT, warm=last.stop in SUCCESSES)
    solution = solution_of(solve(local, applied, request), applied)

    unknowns = replace(problem.unknowns, priors=solution.problem.unknowns.priors)
    solution.problem = replace(solution.problem, unknowns=unknowns, options=problem.options)
    if applied is not curves:
        solution.sigma = last.sigma
    for name in _OF_THE_SEARCH:
        setattr(solution, name, getattr(last, name))
    return solution


def _correct(solution: Solution, moves: Array) -> None:
    noise, factor = solution.noise.corrected(solution, moves)
    solution.problem = replace(solution.problem, noise=noise)
    if factor is not None:
        solution.root = solution.root @ factor
        errors = np.linalg.norm(solution.public_root(), axis=1)
        solution.stderr = np.where(np.isfinite(solution.stderr), errors, solution.stderr)


def solved(problem: Problem, curves: Curves, monitor: Monitor) -> Solution:
    def whole_fit(noise: Noise) -> Solution:
        return solution_of(solve(replace(problem, noise=noise), curves, Request(monitor, True)), curves)

    noise = problem.noise
    solution = whole_fit(noise.first())
    moves = bands.moves(solution)
    for turn in range(_TURNS):
        last = solution
        if last.stop in (CALLBACK, OUT_OF_TIME) or not (learnt := noise.learnt(last, moves)):
            break
        noise = learnt
        if turn == 0 and noise.follows_the_model:  # Weights that span decades may favour another minimum.
            solution = whole_fit(noise)
        else:
            solution = _refitted(last, noise, curves, monitor)
        solution.evaluations += last.evaluations
        solution.iterations += last.iterations
        moves = bands.moves(solution)
        has_moved = turn == 0 or (abs(solution.params - last.params) > _STEADY * last.stderr).any()
        if not has_moved or solution.stop not in SUCCESSES:
            break
    _correct(solution, moves)
    return solution

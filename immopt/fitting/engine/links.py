"""How the engine reaches what is outside it: the model, Python, and the parts that are linked when first needed."""

import math

from immopt.compiler.jit import Routine, inner
from immopt.compiler.lanes import store
from immopt.compiler.primitives import call_routine, copy
from immopt.fitting.engine.codes import (
    ABORTED,
    ATTEND,
    DONE,
    FAILED,
    LINK,
    RAISED,
    TO_ARRAYS,
    TO_EQUATIONS,
    TO_FUNCTIONS,
    TO_MACHINE,
    TRACED,
    VALUES,
)
from immopt.fitting.engine.state import Links, Machine, Model
from immopt.models.machine import arrays, functions, instructions
from immopt.models.machine.instructions import HAS_SLOPES, STEPS, TIGHTENING, TOLERANCE, WANTED, WORK


@inner
def ask(s: Links, request: int) -> None:
    s.request = request
    call_routine(s.python, s)


@inner
def call(s: Links, link: int, task: int) -> int:
    """Run another part of the engine."""
    if not s.links[link]:
        s.link = link
        ask(s, LINK)
    s.task = task
    answer = call_routine(s.links[link], s) if s.links[link] else 0
    if not answer:
        s.halt = ABORTED
    return answer or ABORTED


@inner
def run(s: Machine, first: int, end: int) -> None:
    """Have the machine carry out these of the trace's instructions. Its links are set along with them."""
    s.run_from = first
    s.run_to = end
    if first < end and call_routine(s.links[TO_MACHINE], s) != DONE:
        s.halt = ABORTED


@inner
def _integrate(s: Machine, kind: int) -> int:
    """In the place of its first operand, the instruction has the address of its integrator."""
    header = s.cells[s.program[s.run_from, 1]]
    if kind == instructions.SOLVE_SLOPES and header[HAS_SLOPES]:
        return DONE
    header[WANTED] = s.eager or kind == instructions.SOLVE_SLOPES
    header[TOLERANCE] = s.precision
    header[TIGHTENING] = s.tightening
    header[STEPS] = s.most_steps
    s.request = ATTEND  # A long solution calls Python now and then.
    answer = call_routine(s.links[TO_EQUATIONS], s.program[s.run_from, 2])
    s.new_effort += header[STEPS]
    s.work += header[WORK]
    return answer


def carry_out(s: Machine) -> int:
    while True:
        s.run_from = instructions.run(s.program, s.run_from, s.run_to, s.cells)
        if s.run_from == s.run_to:
            return DONE
        kind = s.program[s.run_from, 0]
        if kind >= instructions.SOLVE:
            answer = _integrate(s, kind)
        elif kind >= instructions.TAKE:
            answer = call_routine(s.links[TO_ARRAYS], s)
        else:
            answer = call_routine(s.links[TO_FUNCTIONS], s)
        if not answer:
            return FAILED
        s.run_from += 1


def apply(s: Machine) -> int:
    functions.apply(s.program, s.run_from, s.cells)
    return DONE


def apply_to_arrays(s: Machine) -> int:
    arrays.apply(s.program, s.run_from, s.cells)
    return DONE


MACHINE = Routine(carry_out, Machine)
FUNCTIONS = Routine(apply, Machine)
ARRAYS = Routine(apply_to_arrays, Machine)


@inner
def place_t(s: Model) -> None:
    """Let the model see a new t."""
    for k in range(s.t.shape[0]):
        copy(s.t[k], s.cells[s.first_row + k])
    run(s, 0, s.setup_end)


@inner
def call_model(s: Model, request: int) -> None:
    """Have a model that is not traced write its values or its Jacobian at xnew."""
    for j in range(s.n):
        s.parameters[s.free[j]] = s.xnew[j]
    s.request = request
    failed = not s.halt and call_routine(s.adapter or s.python, s) != DONE
    if failed and not (s.forgiving or s.halt):
        s.halt = RAISED
    if failed or s.halt:
        row = s.cells[s.n if request == VALUES else 0]
        for i in range(s.m):
            row[i] = math.nan


@inner
def evaluate(s: Model) -> None:
    """Put the model's values at xnew into row n of the cells."""
    s.evaluations += 1
    s.work += s.evaluation_work
    s.countdown -= 1
    s.new_effort = 100.0
    if s.countdown <= 0:
        ask(s, ATTEND)
    if s.source == TRACED:
        for j in range(s.n):
            store(s.cells[s.n + 1 + j], 0, s.xnew[j])
        run(s, s.setup_end, s.values_end)
    else:
        call_model(s, VALUES)

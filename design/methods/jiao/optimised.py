"""`h2-lmi` and `hinf`: their options, and the choice of a gain cap that survives sampling."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from ....bus.errors import DesignError
from ....model.scenario import Scenario
from ....model.tables import Positive
from ...continuous.lmi import Deadline, SolverOptions, require_fits
from ...method import Design, Progress, no_progress
from ...prediction import perfect_links
from .certificate import Proof, certify
from .closed_form import choose, settings_of
from .inequalities import Request, solve
from .problem import Problem, Solution, pose
from .split import SplitOptions, find_splits, local_gains
from .trial import survives
from .units import mean_weight

# Multiples of the default cap to try if it is too low for a solution, or too high for the step.
_HIGHER_CAPS = (4, 16, 256, 4096)
_LOWER_CAPS = (0.25, 0.0625)
# The solver's margins are absolute, so it needs the bound's size to within this factor.
_GUESS_TOLERANCE = 10


class Options(SolverOptions, SplitOptions):
    form: Literal["joint", "per-node"] = "joint"
    gamma: Positive | None = None
    local_check: StrictBool = False
    cap: Positive | None = None
    floor: Positive | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        unused = sorted(self.model_fields_set & SplitOptions.model_fields.keys())
        if self.form == "joint" and unused:
            raise ValueError(f'{unused[0]} needs form = "per-node"; add that, or leave it out')
        return self


def optimise(norm: str, scenario: Scenario, options: Options, progress: Progress) -> Design:
    deadline, problem = Deadline(options.time_limit), pose(scenario)
    _require_room(problem, norm, options)
    request, details = _request(problem, norm, options)

    def attempt(cap: float | None) -> Design:
        progress(0.3, "solving the LMIs" + (f" with cap {cap:.3g}" if cap else ""))
        scaled = cap and cap * problem.units.weight / problem.units.rate
        settings = {**details, "cap": cap}
        return _design(problem, replace(request, cap=scaled), settings, deadline, _relax(options))

    if options.cap or options.floor:
        design = attempt(options.cap)
    else:
        design = _with_default_cap(scenario, attempt, deadline)
    bound, cap = design.certificate.bound or 0.0, design.certificate.details["cap"]
    if options.gamma and bound > options.gamma:
        within = f" with cap = {cap:.4g}" if cap else ""
        raise DesignError(
            f"the LMIs are infeasible for gamma = {options.gamma:g}: the least that they prove"
            f"{within} is {bound:.5g}; raise gamma, or {_relax(options)}",
            "infeasible",
        )
    return design


def _with_default_cap(
    scenario: Scenario, attempt: Callable[[float], Design], deadline: Deadline
) -> Design:
    default = 1 / (scenario.run.step * mean_weight(scenario))
    designs: list[Design] = []
    failures: list[DesignError] = []

    def succeeds(multiple: float) -> bool:
        try:
            designs.append(attempt(multiple * default))
        except DesignError as error:
            if deadline.left <= 0 and not designs:
                raise
            failures.append(error)
            return False
        return True

    if not succeeds(1):
        if not any(succeeds(multiple) for multiple in _HIGHER_CAPS):
            raise failures[0]
        return designs[0]
    lower = iter(_LOWER_CAPS)
    while not survives(scenario, designs[-1].nodes):
        if not ((multiple := next(lower, None)) and succeeds(multiple)):
            perfect = perfect_links(scenario)
            return next((d for d in designs if survives(perfect, d.nodes)), designs[0])
    return designs[-1]


def _design(
    problem: Problem, request: Request, details: dict[str, Any], deadline: Deadline, relax: str
) -> Design:
    guess = _guess_bound(problem)
    solution, claim = solve(problem, request, guess, deadline, relax)
    design = _certified(problem, request, solution, claim, details)
    return design


def _certified(
    problem: Problem, request: Request, solution: Solution, claim: float, details: dict[str, Any]
) -> Design:
    if request.norm == "hinf":
        by_parts = request.split or request.local_check
        claim = claim * problem.units.output if by_parts else 0.0
        return certify(problem, solution, "hinf", details, claim)
    proof, claim = Proof(problem, solution), 0.0
    if math.isfinite(proof.load):
        terms = proof.h2_terms()
        claim = math.sqrt(len(terms) * terms.max()) if request.local_check else 0.0
        names = problem.scenario.index
        details = {**details, "local_terms": dict(zip(names, terms.tolist(), strict=True))}
    return certify(problem, solution, "h2", details, claim)


def _guess_bound(problem: Problem) -> float:
    return float(np.linalg.norm(problem.E)) or 1.0


def _request(problem: Problem, norm: str, options: Options) -> tuple[Request, dict[str, Any]]:
    request = Request(norm, options.local_check, None, options.floor)
    details = {"form": options.form, "local_check": options.local_check, "floor": options.floor}
    if options.form == "joint":
        return request, details
    if q := options.riccati_weight:
        split = find_splits(problem, options)[0]
    else:
        chosen = choose(problem, options, None, no_progress)
        split, q = chosen.split, chosen.q
    request = replace(request, split=split, G=local_gains(problem, split, q))
    return request, {**details, **settings_of(split, q, options)}


def _relax(options: Options) -> str:
    remedies = ["lower floor"] if options.floor else []
    if options.cap or not options.floor:
        remedies.append("raise cap" if options.cap else "shorten run.step, which raises the cap")
    if options.local_check:
        remedies.append("turn local_check off")
    remedies.append('use form = "joint"' if options.form == "per-node" else 'use the method "h2"')
    return ", or ".join(remedies)


def _require_room(problem: Problem, norm: str, options: Options) -> None:
    n, count = len(problem.A), len(problem.C)
    own = [n + min(n + len(C), problem.E.shape[1]) for C in problem.C]
    if options.form == "per-node":
        require_fits(own + [n] * 2 * count, 'use the method "h2", which needs no solver')
        return
    shared = sum(own) - n * count if options.local_check else problem.E.shape[1]
    sizes = [n * count, *own] if norm == "h2" else [n * count + shared]
    require_fits(
        sizes + [n + len(C) for C in problem.C],
        'use form = "per-node" or the method "h2", which needs no solver',
    )

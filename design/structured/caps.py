"""The default gain cap: one that follows the step, and whose design is stable once sampled."""

from collections.abc import Callable

from ...bus.errors import DesignError
from ...model.scenario import Scenario
from ..continuous.lmi import Deadline
from ..method import Design
from ..prediction.networks import perfect_links
from ..prediction.predict import predict_nodes

# The first cap is 1 / step. These multiples follow if it is infeasible, or if sampling upsets its
# design, which happens with gains that are too high and also with ones that barely suffice.
_IF_INFEASIBLE = (4, 16, 256)
_IF_UNSTABLE = (1 / 2, 1 / 4, 4, 1 / 16)
# Judging the sampled network takes cubic time.
_MOST_STATES_JUDGED = 400


def with_default_cap(
    scenario: Scenario, attempt: Callable[[float], Design], deadline: Deadline
) -> Design:
    """The first design that survives sampling; failing that, whatever the first cap gives."""
    cap = 1 / scenario.run.step
    first: Design | DesignError
    try:
        first = attempt(cap)
        if _survives(scenario, first) is not False:
            return first
        multiples = _IF_UNSTABLE
    except DesignError as error:
        # Without a verdict on sampling, a higher cap would be a blind guess.
        if error.kind != "infeasible" or len(scenario.plant.A) > _MOST_STATES_JUDGED:
            raise
        first, multiples = error, _IF_INFEASIBLE
    for multiple in multiples:
        try:
            design = attempt(multiple * cap)
        except DesignError:
            deadline.check()
            continue
        if _survives(scenario, design):
            return design
    if isinstance(first, DesignError):
        raise first
    return first


def _survives(scenario: Scenario, design: Design) -> bool | None:
    if sum(len(node.Phi) for node in design.nodes) > _MOST_STATES_JUDGED:
        return None
    return predict_nodes(perfect_links(scenario), design.nodes, figures=False).stable

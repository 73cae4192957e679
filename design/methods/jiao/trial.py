"""Trying continuous gains at the scenario's step, to choose among them."""

import math

from ....agents.gains import NodeGains
from ....model.scenario import Scenario
from ...prediction import stand_in
from ...prediction.predict import predict_nodes

# Worse than any predicted error, and better than none at all.
_UNKNOWN = 1e300


def sampled_error(network: Scenario, nodes: tuple[NodeGains, ...]) -> float:
    """The predicted RMS error, which is infinite only if the nodes are known to be unstable."""
    prediction = predict_nodes(stand_in(network), nodes)
    if prediction.stable is False:
        return math.inf
    return _UNKNOWN if prediction.rms_error is None else prediction.rms_error


def survives(network: Scenario, nodes: tuple[NodeGains, ...]) -> bool:
    return predict_nodes(stand_in(network), nodes, figures=False).stable is not False

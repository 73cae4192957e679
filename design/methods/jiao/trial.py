"""Trying continuous gains at the scenario's step, to choose among them."""

import math

from ....agents.gains import Certificate, Gains, NodeGains
from ....model.scenario import Scenario
from ...prediction import predict


def sampled_error(scenario: Scenario, nodes: tuple[NodeGains, ...]) -> float:
    """The predicted RMS error: infinite if unstable, and 0 if there is no figure."""
    gains = Gains("trial", scenario.run.step, scenario.fingerprint, Certificate(), nodes)
    prediction = predict(scenario, gains)
    return math.inf if prediction.stable is False else prediction.rms_error or 0.0

"""Whether stored gains were made for a scenario's model."""

from ..agents.gains import Gains
from ..bus.errors import InputError
from ..model.scenario import Scenario

_PARTS = {
    "plant": "plant (A, B or H)",
    "disturbance": "plant (E)",
    "sensors": "set of nodes (names, C, H or states)",
    "graph": "graph",
    "step": "run.step",
    "noise": "sensor noise",
}


def differences(scenario: Scenario, gains: Gains) -> list[str]:
    """The parts of the fingerprint that differ."""
    return [part for part in _PARTS if gains.fingerprint.get(part) != scenario.fingerprint[part]]


def describe(parts: list[str]) -> str:
    return " and ".join(f"another {_PARTS[part]}" for part in parts)


def check_match(scenario: Scenario, gains: Gains, place: str) -> None:
    """Other links are fine: trying gains on another network is what a run is for."""
    if parts := differences(scenario, gains):
        step = ""
        if "step" in parts:  # The noise of a sample changes with it.
            parts = [part for part in parts if part != "noise"]
            step = f" ({gains.step:g} s, not {scenario.run.step:g} s)"
        raise InputError(
            f"{place}: these gains were designed for {describe(parts)}{step} than that of "
            f"{scenario.place}; design them again with `estimesh design`, or leave them out"
        )

"""The scenario and gains that a command's arguments name."""

from argparse import Namespace

from ...agents.gains import Gains
from ...model.load import load_scenario
from ...model.overrides import parse_setting
from ...model.scenario import Scenario
from ..api import gains_for
from ..plugins.loading import load_plugins
from .display import progress_bar


def scenario_of(arguments: Namespace) -> Scenario:
    load_plugins(arguments.plugin)
    return load_scenario(arguments.scenario, dict(map(parse_setting, arguments.set)))


def gains_of(arguments: Namespace, scenario: Scenario) -> Gains:
    if source := getattr(arguments, "gains", None):
        return gains_for(scenario, source)
    with progress_bar(f"Designing ({scenario.method})") as progress:
        return gains_for(scenario, None, progress)

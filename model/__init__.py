"""Plant, sensors, graph and scenario, and the readers of users' files."""

from .load import load_scenario, override
from .objects import build_scenario
from .save import save_scenario
from .scenario import Scenario

__all__ = ["Scenario", "build_scenario", "load_scenario", "override", "save_scenario"]

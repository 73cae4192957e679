"""The options of the deployment commands."""

from typing import Any


def add_deployment(commands: Any) -> None:
    pass

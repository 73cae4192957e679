"""The options of the deployment commands."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from .arguments import add_json, add_out, add_plugin, add_scenario, command, positive


def add_deployment(commands: Any) -> None:
    _add_export(commands)
    _add_node(commands)
    plant = command(commands, "plant", ".deploy_commands_light:plant", "run an exported plant")
    _add_process(plant, "the plant's folder, from `estimesh export`")

    gather = command(commands, "gather", ".deploy_commands:gather", "a deployment's logs as a run")
    gather.add_argument("folder", type=Path, metavar="DIR", help="what `estimesh export` wrote")
    gather.add_argument(
        "copies", type=Path, nargs="*", metavar="LOGS", help="more folders to search for logs"
    )
    add_out(gather, "DIR", "the run folder (default: a new one under runs/)")
    add_json(gather)


def _add_export(commands: Any) -> None:
    export = command(commands, "export", ".deploy_commands:export", "a folder for each node's host")
    add_scenario(export, gains=True)
    add_out(export, "DIR", "the folder to write", required=True)
    export.add_argument(
        "--host",
        action="append",
        default=[],
        metavar="NAME=HOST:PORT",
        help="where a node listens (repeatable; default: all on loopback, from port 7400 on)",
    )
    export.add_argument(
        "--hosts", type=Path, metavar="FILE", help='the same as TOML lines, NAME = "HOST:PORT"'
    )
    export.add_argument(
        "--simulate-links",
        action="store_true",
        help="add the scenario's delay and loss to the real network's, for a rehearsal",
    )
    export.add_argument(
        "--insecure", action="store_true", help="no keys: anyone can read and forge frames"
    )
    export.add_argument("--c", action="store_true", help="write each node as C99 source instead")


def _add_node(commands: Any) -> None:
    node = command(commands, "node", ".deploy_commands_light:node", "run one exported node")
    _add_process(node, "the node's folder, from `estimesh export`")
    node.add_argument(
        "--sensor",
        metavar="-|FILE.py:FUNCTION",
        help="read a real sensor, not the plant: lines on standard input, or a function",
    )
    node.add_argument("--print", action="store_true", help="print each estimate as a JSON line")
    node.add_argument(
        "--publish", metavar="[HOST:]PORT", help="publish each estimate on a ZeroMQ socket"
    )
    node.add_argument(
        "--listen", metavar="HOST:PORT", help="listen here, if the exported address is forwarded"
    )
    add_plugin(node)


def _add_process(parser: ArgumentParser, folder: str) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help=folder)
    parser.add_argument(
        "--duration", type=positive, metavar="SECONDS", help="stop after this (default: never)"
    )
    parser.add_argument(
        "--log-limit",
        type=positive,
        default=256.0,
        metavar="MB",
        help="keep only this much of the log, the newest part (default 256)",
    )

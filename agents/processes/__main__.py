"""A child process's start: `python -m estimesh.agents.processes ROLE SOCKET_FOLDER NAME`.

ROLE is a module of `agents` with a function `serve(link)`. NAME is only there for `ps`.
"""

import importlib
import sys
import traceback

import numpy as np

from ...bus.errors import EstimeshError
from .launcher_link import LauncherLink


def main() -> None:
    role, socket_folder = sys.argv[1:3]
    link = LauncherLink(socket_folder)
    np.seterr(all="ignore")  # Divergence is the launcher's to report, once.
    try:
        importlib.import_module(f"estimesh.agents.{role}").serve(link)
    except Exception as error:
        if not isinstance(error, EstimeshError):
            traceback.print_exc()
        link.send("error", traceback.format_exception_only(error)[-1].strip())
    link.wait_for_dismissal()


if __name__ == "__main__":
    main()

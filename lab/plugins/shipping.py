"""Getting a plugin's code to the processes that we start.

It travels by value, so that a class from a notebook or a script works, and a node imports only
what the class itself uses.
"""

import sys

import cloudpickle

from ...agents.algorithm import find_algorithm
from ...agents.gains import NodeGains
from ...bus.errors import InputError


def pack(content: object, owners: list[object]) -> bytes:
    """Pickle `content`, with the modules that define `owners` included whole."""
    names = {getattr(owner, "__module__", "") for owner in owners}
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(content)
    except Exception as error:
        raise InputError(
            f"a plugin cannot be sent to another process ({error}); let it refer to no open "
            "file, lock or socket at module level"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def packed_algorithm(member: NodeGains) -> bytes | None:
    algorithm = find_algorithm(member)
    return pack(algorithm, [algorithm]) if algorithm else None

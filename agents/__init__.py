"""The filter step, the gains file, and the node and plant processes.

Needs only numpy, pyzmq and msgpack.
"""

from .algorithm import Message, NodeAlgorithm, NodeModel
from .gains import Certificate, Gains, Incoming, NodeGains, Outgoing, Stage
from .gains_file import load_gains, save_gains

__all__ = [
    "Certificate",
    "Gains",
    "Incoming",
    "Message",
    "NodeAlgorithm",
    "NodeGains",
    "NodeModel",
    "Outgoing",
    "Stage",
    "load_gains",
    "save_gains",
]

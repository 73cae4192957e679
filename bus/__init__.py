"""Frames, link faults, sockets and keys. Needs only numpy, pyzmq and msgpack."""

from .errors import DesignError, EstimeshError, InputError, RunError

__all__ = ["DesignError", "EstimeshError", "InputError", "RunError"]

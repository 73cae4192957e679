"""Node algorithms of the user's own, in place of the linear filter."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..bus.errors import InputError, RunError
from ..bus.records import Array
from .filter import Heard, Sample, raw
from .gains import NodeGains


@dataclass(frozen=True, eq=False)
class NodeModel:
    """What a node knows: x+ = A x + B u + w and y = C x + v, to estimate H x.

    Q and R are the covariances of w and v, and `options` is the method's table in the scenario.
    """

    name: str
    senders: tuple[str, ...]
    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array
    H: Array
    options: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Message:
    """What `sender.message()` returned `age` steps ago, plus any link noise."""

    sender: str
    values: Array
    age: int


class NodeAlgorithm(ABC):
    """One node's estimator. Each step calls `message`, then `step`. A restart makes a new one."""

    def __init__(self, model: NodeModel) -> None:
        self.model = model

    @abstractmethod
    def message(self) -> Array:
        """The numbers to send to every neighbour; always equally many."""

    @abstractmethod
    def step(self, y: Array, u: Array, messages: list[Message]) -> Array:
        """This step's estimate of H x. A missing measurement is NaN; a lost message is absent."""


ALGORITHMS: dict[str, type[NodeAlgorithm]] = {}
MODEL_MATRICES = ("A", "B", "Q", "C", "R", "H")
OPTION_PREFIX = "option:"


def find_algorithm(gains: NodeGains) -> type[NodeAlgorithm] | None:
    """Only what is already loaded: a name in a file never causes an import."""
    if gains.algorithm is not None and gains.algorithm not in ALGORITHMS:
        raise InputError(
            f'these gains need the node algorithm "{gains.algorithm}"; load it with --plugin'
        )
    return ALGORITHMS.get(gains.algorithm or "")


def node_model(name: str, senders: Sequence[str], parameters: Mapping[str, Array]) -> NodeModel:
    options = {
        key.removeprefix(OPTION_PREFIX): value.copy()
        for key, value in parameters.items()
        if key.startswith(OPTION_PREFIX)
    }
    matrices = {letter: parameters[letter].copy() for letter in MODEL_MATRICES}
    return NodeModel(name, tuple(senders), options=options, **matrices)


class AlgorithmFilter:
    """Lets a node process drive a `NodeAlgorithm`, and checks what it returns."""

    def __init__(self, algorithm: type[NodeAlgorithm], gains: NodeGains) -> None:
        self._gains = gains
        self._senders = [link.sender for link in gains.incoming]
        self._algorithm = algorithm(node_model(gains.name, self._senders, gains.parameters))
        self.residual = np.full(len(gains.C), np.nan)

    @property
    def messages(self) -> list[memoryview]:
        values = self._algorithm.message()
        return [self._sized(values, len(link.M), "message") for link in self._gains.outgoing]

    def step(self, sample: Sample, heard: Sequence[Heard]) -> memoryview:
        y, u = np.split(np.frombuffer(sample[0], "<f8").copy(), [len(sample[1])])
        y[np.frombuffer(sample[1], dtype=bool)] = np.nan
        messages = [
            Message(sender, np.frombuffer(entry[0], "<f8").copy(), entry[1])
            for sender, entry in zip(self._senders, heard, strict=True)
            if entry is not None
        ]
        estimate = self._algorithm.step(y, u, messages)
        return self._sized(estimate, len(self._gains.O), "step")

    def _sized(self, values: object, size: int, method: str) -> memoryview:
        flat = np.ravel(np.asarray(values, dtype="<f8"))
        if values is None or len(flat) != size:
            raise RunError(
                f"{type(self._algorithm).__name__}.{method}() must return {size} numbers, "
                f"not {'None' if values is None else len(flat)}"
            )
        return raw(flat)

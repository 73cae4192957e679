"""The keys of [design.decentralized]."""

from pydantic import Field, StrictBool

from ....model.tables import Matrix, Positive, Share
from ...continuous.lmi import SolverOptions
from ...structured.weights import PairTable, PerNode

KEY = "design.decentralized"


class CouplingTable(PairTable):
    Q: Matrix


class Options(SolverOptions):
    gamma: PerNode[Positive] = Field(default_factory=dict)
    backoff: Share = 0.01
    pole_limit: Positive | None = None
    feedthrough: StrictBool = False
    scaling: Positive | None = None
    coupling: list[CouplingTable] = Field(default_factory=list)

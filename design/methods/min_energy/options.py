"""The keys of [design.min-energy]."""

from typing import Annotated, Any, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from ....bus.errors import suggest
from ....model.tables import Matrix, NotNegative, Positive, Share
from ...continuous.lmi import SolverOptions
from ...structured.weights import PairTable

KEY = "design.min-energy"
_NAMED_WEIGHTS = ("error", "consensus")


def _name_or_matrix(value: Any, as_matrix: ValidatorFunctionWrapHandler) -> Any:
    if not (isinstance(value, str) and value.isalpha()):
        return as_matrix(value)
    if value not in _NAMED_WEIGHTS:
        raise ValueError(
            f'"{value}" is no matrix or named weight; {suggest(value, _NAMED_WEIGHTS)}'
        )
    return value


class LinkTable(PairTable):
    W: Matrix


class Options(SolverOptions):
    weight: Annotated[Matrix, WrapValidator(_name_or_matrix)] | None = None
    W: Matrix | None = None
    link: list[LinkTable] = Field(default_factory=list)
    z_floor: NotNegative = 0.0
    y_floor: NotNegative = 0.0
    backoff: Share = 0.01
    cap: Positive | None = None
    gains: Literal["steady", "time-varying"] = "steady"

"""The keys of [design.cooperative]."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ....model.tables import Matrix, Name, NotNegative, Positive
from ...continuous.lmi import SolverOptions
from ...structured.weights import PerNode

KEY = "design.cooperative"


class Options(SolverOptions):
    overlap: Literal["measured", "subsystems", "all"] | None = None
    held: dict[Name, list[Name]] = Field(default_factory=dict)
    owners: dict[Name, Name] = Field(default_factory=dict)
    form: Literal["link", "pi"] = "link"
    pi: PerNode[Positive] | None = None
    gamma: Positive | None = None
    omega: Positive | None = None
    alpha: NotNegative = 0.0
    W: PerNode[Matrix] = Field(default_factory=dict)
    cap: Positive | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.pi is not None and self.form != "pi":
            raise ValueError('pi belongs to the paper\'s form; add form = "pi", or remove pi')
        return self

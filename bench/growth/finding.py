"""One figure, beside its target."""

from dataclasses import dataclass

TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Finding:
    what: str
    value: float
    unit: str  # with its leading space, if it takes one
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool | None:
        return None if self.at_most is None else self.value <= self.at_most

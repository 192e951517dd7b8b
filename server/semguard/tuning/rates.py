"""A share of examples, with its uncertainty."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

_Z_95 = 1.96


@dataclass(frozen=True, slots=True)
class Rate:
    count: int
    total: int

    @classmethod
    def of(cls, flags: Iterable[Any]) -> Self:
        values = [bool(flag) for flag in flags]
        return cls(sum(values), len(values))

    @property
    def share(self) -> float:
        return self.count / self.total if self.total else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval, which holds up near 0 and 1."""
        share, pull = self.share, _Z_95**2 / self.total
        half = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
        return max(0.0, (share + pull / 2 - half) / (1 + pull)), min(1.0, (share + pull / 2 + half) / (1 + pull))

    @property
    def basis(self) -> str:
        low, high = self.interval
        return f"{self.count} of {self.total}, 95% interval {low:.1%} to {high:.1%}"

    def __str__(self) -> str:
        return f"{self.share:6.1%}  ({self.basis})" if self.total else "unknown: there are no such examples"

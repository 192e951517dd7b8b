"""What every store takes and gives."""

from typing import Protocol

import numpy as np

from semguard.embeddings.base import Matrix
from semguard.errors import SemguardError


class Index(Protocol):
    """One list of rule vectors, ready to search."""

    async def similarities(self, queries: Matrix, floor: float) -> Matrix:
        """The cosine similarity of each unit query (rows) to each rule (columns, in the order given).

        Every pair at or above `floor` is there, and so is each query's nearest rule; others may be -inf.
        Raises if any rule could not be searched, so that a lost rule never reads as "no match".
        """

    async def close(self) -> None: ...


class Store(Protocol):
    async def index(self, model: str, rules: Matrix) -> Index:
        """Make these unit vectors, which the embedder with identity `model` produced, searchable."""

    async def close(self) -> None: ...


def check_rules(rules: Matrix) -> None:
    if not (rules.size and np.isfinite(rules).all() and rules.any(axis=1).all()):
        raise SemguardError("the embedding model gave no usable vector for a rule")


def check_queries(queries: Matrix, dimensions: int) -> None:
    if queries.shape[1] != dimensions:
        raise SemguardError(f"the rules have {dimensions} dimensions, but a text has {queries.shape[1]}")
    # NaN is below no threshold and above none, so it would read as "no match".
    if not np.isfinite(queries).all():
        raise SemguardError("the embedding model gave no usable vector for a text")

"""What every store takes and gives."""

from typing import Protocol

from semguard.embeddings.base import Matrix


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

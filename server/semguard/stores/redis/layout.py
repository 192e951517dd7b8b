"""The names and commands of the stored format. Every command is one that both Redis and valkey-search accept."""

import re
import secrets

from semguard.embeddings.base import Matrix
from semguard.errors import SemguardError
from semguard.stores import remote
from semguard.stores.redis.connection import Command

# The braces put everything in one Cluster slot, so one node can answer for all of the rules.
NAMESPACE = f"{{semguard}}:{remote.FORMAT}"
# Zeros pad a vector to the next of these sizes, which leaves cosines as they are. One index serves each size,
# so no number of models reaches the cap of 10 indexes.
SIZES = (256, 512, 1024, 2048, 4096, 8192, 16384, 32768)
# A search that times out may answer with what it has found so far. This is the longest that MemoryDB allows.
SEARCH_OPTIONS = ("TIMEOUT", 10_000, "DIALECT", 2)


def is_our_index(name: str) -> bool:
    return re.fullmatch(rf"{re.escape(NAMESPACE)}:\d+", name) is not None


def lease_key(index: str) -> str:
    return f"{index}:lease"


def lease_milliseconds() -> int:
    return int(remote.LEASE_SECONDS * 1000)


class Layout:
    def __init__(self, rules: remote.RuleSet) -> None:
        if rules.dimensions > SIZES[-1]:
            raise SemguardError(f"Redis takes at most {SIZES[-1]} dimensions, and the model gives {rules.dimensions}")
        self._rules = rules
        self._size = next(size for size in SIZES if size >= rules.dimensions)
        self._padding = bytes(4 * (self._size - rules.dimensions))
        self._filter = f"@set:{{{rules.name}}}"
        self.index = f"{NAMESPACE}:{self._size}"
        self.key_prefix = f"{self.index}:rule:{rules.name}:"
        self.stamp = f"{self.index}:stamp:{rules.name}"

    def keys(self, positions: range) -> list[str]:
        return [f"{self.key_prefix}{position}" for position in positions]

    def blob(self, vector: Matrix) -> bytes:
        return vector.astype("<f4", copy=False).tobytes() + self._padding

    def create_index(self) -> Command:
        vector = ("VECTOR", "FLAT", 6, "TYPE", "FLOAT32", "DIM", self._size, "DISTANCE_METRIC", "COSINE")
        schema = ("SCHEMA", "set", "TAG", "vector", *vector)
        return ("FT.CREATE", self.index, "ON", "HASH", "PREFIX", 1, f"{self.index}:rule:", *schema)

    def write(self, positions: range) -> list[Command]:
        """The stamp changes in the same transaction, so that no search can overlook a write."""
        commands: list[Command] = [("MULTI",)]
        for position, key in zip(positions, self.keys(positions), strict=True):
            commands.append(("HSET", key, "set", self._rules.name, "vector", self.blob(self._rules.vectors[position])))
            commands.append(("PEXPIRE", key, lease_milliseconds()))
        return [*commands, self.new_stamp(), ("EXEC",)]

    def new_stamp(self) -> Command:
        return ("SET", self.stamp, secrets.token_hex(8), "PX", lease_milliseconds())

    def nearest(self, queries: Matrix, count: int) -> list[Command]:
        start = ("FT.SEARCH", self.index, self._knn(count), "RETURN", 1, "distance", "LIMIT", 0, count)
        return [(*start, "PARAMS", 2, "query", self.blob(query), *SEARCH_OPTIONS) for query in queries]

    def count(self, by_tag: bool) -> Command:
        """Counting by tag is much faster, but early valkey-search takes only vector queries."""
        if by_tag:
            return ("FT.SEARCH", self.index, self._filter, "LIMIT", 0, 0, *SEARCH_OPTIONS)
        query = ("PARAMS", 2, "query", self.blob(self._rules.vectors[0]))
        return ("FT.SEARCH", self.index, self._knn(self._rules.count), "LIMIT", 0, 0, *query, *SEARCH_OPTIONS)

    def _knn(self, count: int) -> str:
        return f"({self._filter})=>[KNN {count} @vector $query AS distance]"

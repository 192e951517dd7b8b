"""Rule sets in two PostgreSQL tables. There is no vector index, so every search is exact."""

import struct

import numpy as np
import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format

from semguard.config.vectordb import PgvectorSettings
from semguard.embeddings.base import Matrix
from semguard.errors import SemguardError
from semguard.stores import remote
from semguard.stores.postgres.database import Database, Refused
from semguard.stores.remote import RuleSet, RulesMissing

MOST_DIMENSIONS = 16_000
RULES = f"semguard_{remote.FORMAT}_rules"
LEASES = f"semguard_{remote.FORMAT}_leases"

FIND_SCHEMA = f"""
    SELECT to_regtype('vector') IS NOT NULL, to_regclass('{RULES}') IS NOT NULL AND to_regclass('{LEASES}') IS NOT NULL
"""
# IF NOT EXISTS alone fails when replicas start together. The lock is held to the end of the statements sent with it.
LOCK = f"SELECT pg_advisory_xact_lock({int.from_bytes(b'semguard')});"
CREATE_EXTENSION = f"{LOCK} CREATE EXTENSION IF NOT EXISTS vector"
CREATE_TABLES = f"""{LOCK}
    CREATE TABLE IF NOT EXISTS {LEASES} (rule_set text PRIMARY KEY, expires_at timestamptz NOT NULL);
    CREATE TABLE IF NOT EXISTS {RULES} (
        rule_set text, position integer, embedding vector NOT NULL, PRIMARY KEY (rule_set, position)
    )
"""
RENEW = f"""
    INSERT INTO {LEASES} (rule_set, expires_at) VALUES (%(set)s, now() + make_interval(secs => %(seconds)s))
    ON CONFLICT (rule_set) DO UPDATE SET expires_at = excluded.expires_at
"""
SWEEP = f"""
    WITH ended AS (DELETE FROM {LEASES} WHERE expires_at <= now())
    DELETE FROM {RULES} WHERE rule_set NOT IN (SELECT rule_set FROM {LEASES} WHERE expires_at > now())
"""
POSITIONS = f"SELECT position FROM {RULES} WHERE rule_set = %(set)s"
# Vectors travel as one real[], whose type, unlike `vector`, has the same id in every database.
VECTORS = """
    SELECT number, ((%(vectors)b)[number * %(size)s::int + 1 : (number + 1) * %(size)s::int])::vector AS embedding
    FROM generate_series(0, %(count)s::int - 1) AS number
"""
WRITE = f"""
    INSERT INTO {RULES} (rule_set, position, embedding)
    SELECT %(set)s, %(first)s::int + number, embedding FROM ({VECTORS}) AS vectors
    ON CONFLICT DO NOTHING
"""
# One statement sees one snapshot, so its count proves what it searched. vector() unpacks a stored rule once,
# and OFFSET 0 keeps the planner from repeating that work, or the product, for each use.
SEARCH = f"""
    WITH queries AS MATERIALIZED ({VECTORS})
    SELECT number, count(*), max(ARRAY[similarity, position]),
        string_agg(int4send(position) || float4send(similarity::real), '') FILTER (WHERE similarity >= %(floor)s)
    FROM (
        SELECT number, position, inner_product(rules.embedding, queries.embedding) AS similarity
        FROM queries, (
            SELECT position, vector(embedding, -1, false) AS embedding FROM {RULES} WHERE rule_set = %(set)s OFFSET 0
        ) AS rules
        OFFSET 0
    ) AS pairs
    GROUP BY number
"""
MATCH = np.dtype([("position", ">i4"), ("similarity", ">f4")])
REAL = psycopg.postgres.types["float4"]
# The table, a column, a type or a function is undefined, or the schema is.
DROPPED_CODES = {"42P01", "42703", "42704", "42883", "3F000"}


class RealArray:
    def __init__(self, values: Matrix) -> None:
        self.values = values


class RealArrayDumper(Dumper):
    format, oid = Format.BINARY, REAL.array_oid

    def dump(self, obj: RealArray) -> bytes:
        items = np.empty(obj.values.size, dtype=[("length", ">i4"), ("value", ">f4")])
        items["length"], items["value"] = 4, obj.values.ravel()
        dimensions, has_nulls, first_index = 1, 0, 1
        return struct.pack(">5i", dimensions, has_nulls, REAL.oid, len(items), first_index) + items.tobytes()


psycopg.adapters.register_dumper(RealArray, RealArrayDumper)


class PostgresRules:
    def __init__(self, rules: RuleSet, database: Database) -> None:
        if rules.dimensions > MOST_DIMENSIONS:
            raise SemguardError(
                f"pgvector takes at most {MOST_DIMENSIONS} dimensions, and the model gives {rules.dimensions}"
            )
        self._rules, self._database = rules, database

    async def place(self) -> bool:
        await _create_schema(self._database)
        await self._database.run(RENEW, {"set": self._rules.name, "seconds": float(remote.LEASE_SECONDS)})
        present = {position for (position,) in await self._database.run(POSITIONS, {"set": self._rules.name})}
        missing = [positions for positions in self._rules.batches() if not present.issuperset(positions)]
        for positions in missing:
            vectors = self._rules.vectors[positions.start : positions.stop]
            await self._database.run(WRITE, self._parameters(vectors) | {"first": positions.start})
        return bool(missing)

    def _parameters(self, vectors: Matrix) -> dict[str, object]:
        return {"set": self._rules.name, "vectors": RealArray(vectors), "size": vectors.shape[1], "count": len(vectors)}

    async def search(self, queries: Matrix, floor: float) -> Matrix:
        try:
            rows = await self._database.run(SEARCH, self._parameters(queries) | {"floor": float(floor)})
        except Refused as error:
            if error.code in DROPPED_CODES:
                raise RulesMissing(str(error)) from None
            raise
        if [row[1] for row in rows] != [self._rules.count] * len(queries):
            raise RulesMissing("PostgreSQL did not hold all of the rules")
        found = np.full((len(queries), self._rules.count), -np.inf, dtype=np.float32)
        for number, _, (best, nearest), packed in rows:
            found[number, int(nearest)] = best
            if packed:
                matches = np.frombuffer(packed, MATCH)
                found[number, matches["position"]] = matches["similarity"]
        return found


async def _create_schema(database: Database) -> None:
    """Looks first, so that a user who may not create anything can use what an administrator made."""
    [(has_extension, has_tables)] = await database.run(FIND_SCHEMA)
    if not has_extension:
        try:
            await database.run(CREATE_EXTENSION)
        except Refused as error:
            raise SemguardError(
                f"the database has no pgvector extension ({error.reason}): "
                "install pgvector and run CREATE EXTENSION vector as an administrator"
            ) from None
        [(has_extension, _)] = await database.run(FIND_SCHEMA)
        if not has_extension:
            raise SemguardError("pgvector is installed in a schema that is not on this user's search_path")
    if not has_tables:
        try:
            await database.run(CREATE_TABLES)
        except Refused as error:
            raise SemguardError(f"cannot create the tables {RULES} and {LEASES}: {error.reason}") from None


class Backend:
    def __init__(self, settings: PgvectorSettings) -> None:
        self._database = Database(settings)

    def stored(self, rules: RuleSet) -> PostgresRules:
        return PostgresRules(rules, self._database)

    async def sweep(self) -> None:
        await self._database.run(SWEEP)

    async def close(self) -> None:
        await self._database.close()

"""Cloud sign-in: the vendors' libraries and a real Redis, with a relay that checks tokens as each cloud does."""

import asyncio
from contextlib import AsyncExitStack
from urllib.parse import parse_qs, urlsplit

import pytest

from semguard.stores.redis import pool
from tests.stores.helpers import assert_exact, changed, opened, refusal, vectors
from tests.stores.relays import RedisRelay, tls_for
from tests.support.cloud import ACCESS_KEY_ID, REGION, ROLE_ARN, STATIC_KEYS, AwsKeys, FakeEntra, FakeGoogle, FakeSts
from tests.support.stores import HOST, redis_cluster

RULES = vectors(5)
AWS = {"auth_provider": "aws", "aws_cache_name": "My-Cache", "aws_region": REGION, **STATIC_KEYS}
# The relays share this process with the vendors' libraries, which hold it for seconds on a busy machine.
PATIENT = dict.fromkeys(("connect_timeout", "send_timeout", "read_timeout"), 30_000)


class Gate:
    """Takes one user's valid tokens, and stops serving a connection when the token it last showed runs out."""

    def __init__(self, user, is_valid):
        self._user, self._is_valid = user, is_valid
        self.tokens, self.refusals, self.renewals = [], 0, 0

    def __call__(self, command, session):
        if command[0] == b"AUTH":
            *user, token = (word.decode() for word in command[1:])
            if user == self._user and self._is_valid(token):
                self.renewals += "token" in session
                session["token"] = token
                self.tokens.append(token)
                return b"+OK\r\n"
        elif "token" in session and self._is_valid(session["token"]):
            return None
        self.refusals += 1
        return b"-WRONGPASS invalid username-password pair\r\n"

    @property
    def outlived_a_token(self):
        return bool(self.tokens) and not self._is_valid(self.tokens[0])


def set_environment(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


async def search_through(gate, server, tls=None, **fields):
    async with (
        RedisRelay(server.port, gate, tls) as relay,
        opened(changed(relay.vectordb, **PATIENT, **fields)) as store,
    ):
        await assert_exact(await store.index("model", RULES), RULES)


async def rotate_under_load(gate, fields, nodes):
    async def load(index):
        while not gate.outlived_a_token:
            await assert_exact(index, RULES)
            await asyncio.sleep(0.05)
        await assert_exact(index, RULES)

    async with AsyncExitStack() as stack:
        relays = {node.port: await stack.enter_async_context(RedisRelay(node.port, gate)) for node in nodes}
        for relay in relays.values():
            relay.ports = {port: each.port for port, each in relays.items()}
        seeds = [{"ip": HOST, "port": relay.port} for relay in relays.values()] if len(nodes) > 1 else []
        vectordb = changed(relays[nodes[0].port].vectordb, cluster_nodes=seeds, keepalive_pool_size=3, **fields)
        index = await (await stack.enter_async_context(opened(vectordb))).index("model", RULES)
        await asyncio.gather(*(load(index) for _ in range(3)))
    assert gate.refusals == 0
    assert gate.renewals > 0
    assert len(set(gate.tokens)) > 1


async def test_each_clouds_token_is_rotated_under_load_with_no_failed_call(redis, monkeypatch):
    monkeypatch.setattr(pool, "LOGIN_CHECK_SECONDS", 0.05)
    with FakeSts(8) as sts, FakeEntra(8) as entra, FakeGoogle(8) as google, redis_cluster() as cluster:
        set_environment(monkeypatch, entra.authority_env() | {"AWS_ENDPOINT_URL_STS": sts.url})
        clouds = [
            (["app"], sts.keys.signer_of_token, "app", AWS | {"aws_assume_role_arn": ROLE_ARN}),
            ([entra.OBJECT_ID], entra.accepts, None, {"auth_provider": "azure", **entra.secret_settings()}),
            (
                [],
                google.accepts,
                None,
                {"auth_provider": "gcp", "gcp_service_account_json": google.service_account_json()},
            ),
        ]
        async with asyncio.TaskGroup() as group:
            for user, is_valid, username, cloud in clouds:
                for nodes in ([redis], cluster.nodes):
                    fields = {"username": username, "cloud_authentication": cloud, **PATIENT}
                    group.create_task(rotate_under_load(Gate(user, is_valid), fields, nodes))


@pytest.mark.parametrize(("serverless", "resource"), [(True, ["ServerlessCache"]), (False, None)])
async def test_the_aws_token_matches_an_independent_signature(redis, serverless, resource):
    gate = Gate(["app"], lambda token: AwsKeys().signer_of_token(token) == ACCESS_KEY_ID)
    await search_through(gate, redis, username="app", cloud_authentication=AWS | {"aws_is_serverless": serverless})
    url = urlsplit(f"http://{gate.tokens[0]}")
    query = parse_qs(url.query)
    assert (url.netloc, query["Action"], query["User"]) == ("my-cache", ["connect"], ["app"])
    assert (query["X-Amz-Expires"], query.get("ResourceType")) == (["900"], resource)


async def test_memorydb_is_known_by_its_name_and_gets_tls_unasked(redis, tmp_path, monkeypatch):
    name = f"clustercfg.my-cache.abcdef.memorydb.{REGION}.amazonaws.com"
    context, _, authority = tls_for(name, tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", authority)
    gate = Gate(["app"], lambda token: AwsKeys().signer_of_token(token, "memorydb"))
    await search_through(gate, redis, context, username="app", server_name=name, cloud_authentication=AWS)
    assert "ResourceType" not in gate.tokens[0]


@pytest.mark.parametrize("identity", [FakeEntra.workload_identity_env, FakeEntra.managed_identity_env])
async def test_azure_signs_in_without_a_secret(redis, monkeypatch, identity):
    with FakeEntra() as entra:
        set_environment(monkeypatch, identity(entra))
        gate = Gate(["named"], entra.accepts)
        await search_through(gate, redis, username="named", cloud_authentication={"auth_provider": "azure"})
    assert FakeEntra.audience(gate.tokens[0]) == "https://redis.azure.com"


async def test_a_refused_token_is_one_line_without_the_token(redis):
    with FakeGoogle() as google:
        cloud = {"auth_provider": "gcp", "gcp_service_account_json": google.service_account_json()}
        async with RedisRelay(redis.port, lambda command, _: b"-ERR bad token %s\r\n" % command[-1]) as relay:
            message = await refusal(changed(relay.vectordb, cloud_authentication=cloud))
    assert message == f"Redis at {HOST}:{relay.port} refused the user name, password or token"


async def test_iam_needs_a_user_name(redis):
    assert "needs vectordb.redis.username" in await refusal(changed(redis.vectordb, cloud_authentication=AWS))

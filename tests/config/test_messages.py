"""A wrong config names the file, the line, the key and the fix; a surprising one warns."""

import pytest

from tests.support.samples import prompt_guard, response_guard

FILE = """\
plugins:
  - name: ai-semantic-response-guard
    config:
      mode: enforce
      vectordb:
        threshold: 0.7
      rules:
        deny_responses:
          - Medical advice
"""
OPENAI = {"provider": "openai", "name": "m"}


def aws_guard(**settings):
    config = {"guardrails_id": "abc", "guardrails_version": "1", "aws_region": "us-east-1", **settings}
    return {"name": "ai-aws-guardrails", "config": config}


def with_redis(**redis):
    return response_guard(vectordb={"strategy": "redis", "redis": redis})


def with_model(auth=None, **model):
    return response_guard(embeddings={"model": {**OPENAI, **model}, "auth": auth})


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "deny_responses",
            "deny_response",
            "8: config.rules: unknown key 'deny_response'; did you mean 'deny_responses'?",
        ),
        ("deny_responses", "deny_prompts", "('deny_prompts' is a key of ai-semantic-prompt-guard)"),
        ("rules", "Rules", "7: config: unknown key 'Rules'; did you mean 'rules'?"),
        ("mode: enforce", "threshold: 1", "did you mean config.vectordb.threshold or config.search.threshold?"),
        ("enforce", "enforec", "4: config.mode: must be one of enforce, shadow; did you mean 'enforce'?"),
        ("0.7", "0,7", "6: config.vectordb.threshold: must be a number such as 0.5: a point for decimals"),
        ("0.7", "70", "6: config.vectordb.threshold: must be less than or equal to 2"),
        ("0.7", "nan", "6: config.vectordb.threshold: must be a finite number"),
        ("- Medical advice", "Medical advice", "8: config.rules.deny_responses: must be a list"),
        ("Medical advice", "Advice: medical", "9: config.rules.deny_responses[0]: a rule is text, or a mapping"),
        ("Medical advice", "' '", "9: config.rules.deny_responses[0]: this rule is empty"),
        ("Medical advice", "{txt: a}", "9: config.rules.deny_responses[0]: unknown key 'txt'; did you mean 'text'?"),
        ("- Medical advice", "[]", "7: config.rules: needs at least one rule in deny_responses or allow_responses"),
        ("mode: enforce", "rules: {}", "7: duplicate key 'rules'"),
        (
            "      mode",
            "\tmode",
            "4: not valid YAML or JSON (found character that cannot start any token); indent with",
        ),
        ("enforce", "'enforce", "4: not valid YAML or JSON"),
        ("enforce", "enf\x07orce", "4: this is not text, or holds a control character"),
        (
            "plugins:",
            "```yaml\nplugins:",
            "1: not valid YAML or JSON (found character that cannot start any token); remove the",
        ),
        ("mode: ", "mode:\xa0", "a no-break or other special space"),
        ("      mode", "      // why\n      mode", "a comment starts with #"),
        ("enforce", "!env MODE", "4: YAML tags are not supported"),
        ("response-guard", "respones-guard", "2: unknown plugin 'ai-semantic-respones-guard'; did you mean"),
        ("config:", "confg:", "3: unknown key 'confg'; did you mean 'config'?"),
        ("plugins:", "plugin:", "1: unknown key 'plugin'; did you mean 'plugins'?"),
        ("plugins:", "guards:", "2: this guard would not run: 'guards' is not read"),
        ("  - name", "    name", "1: plugins must be a list of mappings"),
        ("plugins:", "unrecognised: block\nplugins:", "1: 'unrecognised' belongs under the top-level 'semguard:'"),
        ("plugins:", "semguard: {unrecognized: block}\nplugins:", "1: semguard: unknown key 'unrecognized'; did you"),
        ("plugins:", "routes: [{path: /a}]\nplugins:", "1: unknown key 'path'; did you mean 'paths'?"),
        ("plugins:", "routes: [{name: a}, {name: a}]\nplugins:", "1: the name 'a' is used twice"),
        ("    config:", "    enabled: maybe\n    config:", "3: enabled must be true or false"),
        ("mode: enforce", "calibration: gone.json", "4: config.calibration: there is no file 'gone.json'"),
    ],
)
def test_a_slip_is_named_once_with_its_line(refusal, right, wrong, message):
    said = refusal(FILE.replace(right, wrong))
    assert said.startswith("kong.yaml, line ")
    assert message in said
    assert "\n" not in said


def test_every_fault_is_listed_up_to_a_limit(refusal):
    assert len(refusal([response_guard(mode="x", block_status=200), aws_guard(timeout=0)]).splitlines()) == 3
    lines = refusal([response_guard(rules={"deny_responses": [""] * 500})]).splitlines()
    assert (len(lines), lines[-1]) == (11, "and 490 more")


@pytest.mark.parametrize("content", ["", "# nothing\n", "plugins: []", "plugins: [{name: ai-prompt-guard}]"])
def test_a_file_without_a_guard_is_refused(refusal, content):
    assert "no guard is in this file" in refusal(content)


@pytest.mark.parametrize("version", ["v1", "0", "1.5", "01", "123456789", "latest"])
def test_a_malformed_guardrail_version_is_a_clear_error(refusal, version):
    said = refusal([aws_guard(guardrails_version=version)])
    assert "config.guardrails_version: must be DRAFT or a whole number from 1 to 99999999" in said


@pytest.mark.parametrize(("written", "version"), [(3, "3"), ("draft", "DRAFT")])
def test_a_guardrail_version_may_be_a_number_or_in_lower_case(settings, written, version):
    assert settings([aws_guard(guardrails_version=written)]).guardrails_version == version


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (response_guard(genai_category="image/generation"), "only text can be guarded"),
        (response_guard(proxy_config={"https_proxy_host": "p"}), "set HTTPS_PROXY"),
        (response_guard(vectordb={"strategy": "valkey"}), "use redis: Valkey is detected"),
        (with_model(provider="databricks"), "use openai, with options.upstream_url"),
        (with_model(provider="azure"), "options.azure: needs instance and deployment_id"),
        (with_model(provider="onnx", name="nowhere"), "config.embeddings.model.name: there is no folder 'nowhere'"),
        (with_model(options={"upstream_url": "localhost:11434"}), "must be a URL that starts with http"),
        (with_model(options={"gemini": {"project_id": "p"}}), "gemini.project_id: needs location_id"),
        (with_model({"header_value": "k"}), "auth.header_value: needs header_name"),
        (with_model({"header_name": "a", "header_value": "k\nb: c"}), "auth.header_value: must be one line"),
        (with_redis(host="redis:6379"), "the port goes in port"),
        (with_redis(cloud_authentication={"auth_provider": "oauth"}), "oauth is not supported; use a password"),
        (with_redis(cloud_authentication={"auth_provider": "aws"}), "aws needs aws_cache_name"),
        (with_redis(sentinel_master="m"), "sentinel_master: needs sentinel_nodes"),
        (with_redis(cluster_addresses=["a"]), "cluster_addresses[0]: must be host:port"),
        (with_redis(cluster_nodes=[{"ip": "a"}], database=1), "must be 0 in a cluster"),
        (aws_guard(aws_access_key_id="a"), "needs aws_secret_access_key"),
        (aws_guard(aws_region="example.com/"), "must be a region"),
    ],
)
def test_what_cannot_work_is_refused_with_the_alternative(refusal, plugin, message):
    assert message in refusal([plugin])


@pytest.mark.parametrize(
    "slip",
    [
        "port: hunter2",
        "ssl: hunter2",
        "sentinel_role: hunter2",
        "password: [hunter2]",
        "password: {hunter2}",
        "password:hunter2: ",
        "password: *hunter2",
        "password: !hunter2",
        "password: 'hunter2",
        "password: hunter2: b",
        "password: hunter2 {vault://env/a}",
        "host: redis://a:hunter2@b",
    ],
)
def test_no_value_is_quoted_in_an_error(refusal, slip):
    said = refusal(FILE.replace("threshold: 0.7", f"redis:\n          {slip}"))
    assert "line 7" in said
    assert "hunter2" not in said


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (response_guard(search={"threshold": 0.7}, vectordb={"threshold": 0.5}), "which is the one used (0.5)"),
        (response_guard(search={"threshold": 1}), "a threshold is a greatest distance"),
        (prompt_guard(max_request_body_size=8192), "a body over 8192 bytes is blocked"),
        (prompt_guard(max_request_body_size=1 << 30), "over the hard cap"),
        (prompt_guard(streaming="windowed"), "config.streaming: has no effect here"),
        (response_guard(window_size=5), "has no effect unless streaming is windowed"),
        (response_guard(vectordb={"redis": {"host": "r"}}), "vectordb.redis: has no effect, since strategy is memory"),
        (with_redis(keepalive_backlog=5), "keepalive_backlog: has no effect here"),
        (with_redis(cloud_authentication={"aws_region": "x"}), "has no effect unless auth_provider is aws"),
        (with_model({"azure_client_id": "a"}), "has no effect unless azure_use_managed_identity is true"),
        (with_model(options={"bedrock": {"aws_region": "x"}}), "options.bedrock: has no effect"),
        (with_model({"header_name": "a", "header_value": "Bearer ${key}"}), "header_value: looks like a placeholder"),
        ({**response_guard(), "protocols": ["https"]}, "protocols has no effect"),
        ({**response_guard(), "ordering": {"before": {"access": ["a"]}}}, "ordering has no effect"),
        ({**response_guard(), "enabled": "false"}, "is disabled and checks nothing"),
    ],
)
def test_what_would_surprise_gets_one_warning(load, plugin, message):
    [warning] = load([plugin]).warnings
    assert message in warning


def test_a_plain_config_has_no_warning(load):
    assert load(FILE).warnings == ()


def test_deprecated_forms_fill_the_fields_that_replaced_them(settings, warned):
    old = with_redis(timeout=7, read_timeout=9, cluster_addresses=["a:1", "[::1]:2"])
    redis = settings([old]).vectordb.redis
    assert (redis.connect_timeout, redis.send_timeout, redis.read_timeout) == (7, 7, 9)
    assert [(node.ip, node.port) for node in redis.cluster_nodes] == [("a", 1), ("::1", 2)]
    assert "redis.timeout: is deprecated" in warned([old])

    [node] = settings([with_redis(sentinel_master="m", sentinel_addresses=["s:3"])]).vectordb.redis.sentinel_nodes
    assert (node.host, node.port) == ("s", 3)

    flat = with_model(provider="azure", options={"azure_instance": "i", "azure_deployment_id": "d"})
    azure = settings([flat]).embeddings.model.options.azure
    assert (azure.instance, azure.deployment_id, azure.api_version) == ("i", "d", "2023-05-15")


@pytest.mark.parametrize(("top_level", "size"), [(None, 70_000), (0, 0), (90_000, 90_000)])
def test_the_request_size_under_rules_counts_only_without_the_top_level_one(settings, top_level, size):
    rules = {"deny_prompts": ["a"], "max_request_body_size": 70_000}
    assert settings([prompt_guard(rules=rules, max_request_body_size=top_level)]).max_request_body_size == size

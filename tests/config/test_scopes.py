"""Which plugins guard which calls."""

import pytest

from semguard.errors import SemguardError
from tests.support.kong import admin_plugin, manifest
from tests.support.samples import prompt_guard, response_guard


def named(name, guard=response_guard, **fields):
    return {**guard(), "instance_name": name, **fields}


def route(name, *paths, **fields):
    return {"name": name, "paths": list(paths), "plugins": [response_guard()], **fields}


def chosen(config, path="/", host="llm.test", instance=None, method="POST"):
    return {plugin.label for plugin in config.select(host, path, instance, method)}


def test_route_wins_over_service_and_service_over_global_for_each_kind(load):
    routes = [route("r", "/r"), {"paths": ["/s"]}, route("off", "/off", plugins=[named("x", enabled=False)])]
    service = {"name": "s", "plugins": [response_guard()], "routes": routes}
    config = load({"plugins": [named("all"), named("prompts", prompt_guard)], "services": [service]})
    assert chosen(config, "/r/v1/chat/completions?a=/s") == {"r", "prompts"}
    assert chosen(config, "/s") == chosen(config, "/off") == {"s", "prompts"}
    assert chosen(config, "/other") == {"all", "prompts"}


def test_top_level_entities_are_linked_by_name_or_id(load):
    config = load({
        "services": [{"name": "s", "id": "1"}],
        "routes": [{"name": "r", "paths": ["/r"], "service": {"id": "1"}}, {"paths": ["/s"], "service": "s"}],
        "plugins": [{**response_guard(), "route": "r"}, {**response_guard(), "service": {"name": "s"}}],
    })  # fmt: skip
    assert [chosen(config, path) for path in ("/r", "/s", "/t")] == [{"r"}, {"s"}, set()]
    assert "no guard is global" in config.warnings[0]


@pytest.mark.parametrize(
    ("host", "path", "label"),
    [
        ("llm.test", "/a", "short"),
        ("llm.test", "/abc", "short"),
        ("llm.test", "/a/b/c", "long"),
        ("llm.test", "/a/b/7", "regex"),
        ("llm.test", "/a/b/77", "urgent"),
        ("llm.test", "/x/a/b/7", "global"),
        ("one.example.com", "/a/b/7", "host"),
        ("ONE.example.com:8443", "/a", "host"),
        ("x.y.example.com", "/a", "wildcard"),
        ("example.org", "/a", "wildcard"),
        ("example.com.test", "/b", "global"),
        ("badexample.com", "/a", "short"),
        ("[::1]:8443", "/a", "port"),
    ],
)
def test_the_most_specific_route_wins_as_in_kong(load, host, path, label):
    routes = [
        route("short", "/a"),
        route("long", "/a/b"),
        route("regex", r"~/a/b/(?<number>\d+)$"),
        route("urgent", r"~/a/b/\d\d", regex_priority=5),
        route("wildcard", "/a", hosts=["*.example.com", "example.*"]),
        route("host", "/a", hosts=["one.example.com"]),
        route("port", "/a", hosts=["[::1]:8443"]),
    ]
    assert chosen(load({"plugins": [response_guard()], "routes": routes}), path, host) == {label}


@pytest.mark.parametrize("written", ["/team/a", "/team/a/", "/Team/A", "~/team/[a-z]/chat$", "~/team/%61"])
@pytest.mark.parametrize(
    "path",
    [
        "/team/a/chat",
        "/TEAM/A/chat/",
        "//team///a/chat",
        "/%74eam%2Fa/chat?x",
        "/team/a;v=1/chat",
        "/open/../team/./a/chat",
        "/open/%2e%2e/team/a/chat",
        "/open/..%2Fteam/a/chat",
        "/team\\a/chat",
    ],
)
def test_no_spelling_of_a_path_dodges_its_route(load, written, path):
    routes = [
        route("guarded", written),
        {"paths": ["/"]},
        {"paths": ["/open/../team/./a"]},
        {"paths": ["~/open/"], "regex_priority": 9},
    ]
    assert chosen(load({"routes": routes}), path) == {"guarded"}


@pytest.mark.parametrize(
    "path",
    [
        "/a/OPEN",
        "/%61/OPEN",
        "/a/../open",
        "/%61/../open",
        "/a/x%2F..%2Fopen",
        "/a/open/../chat",
        "/x/../a/b%2f..%2f..%2fc",
    ],
)
def test_a_route_without_a_guard_lifts_one_only_when_it_surely_matches(load, path):
    config = load({"routes": [route("guarded", "/a"), {"paths": ["/a/open", "/open", "/"]}]})
    assert chosen(config, path) == {"guarded"}
    assert chosen(config, "/a/open/model%3Arun") == set()


@pytest.mark.parametrize("written", ["api.example.com", "API.example.com:8443", "*.example.com", "api.example.*"])
@pytest.mark.parametrize("host", ["API.Example.COM", "api.example.com:1", "api.example.com.:80", "%61pi.example.com"])
def test_no_spelling_of_a_host_dodges_its_route(load, written, host):
    assert chosen(load({"routes": [route("guarded", hosts=[written]), {"paths": ["/"]}]}), "/", host) == {"guarded"}


def test_routes_that_tie_both_apply(load):
    assert chosen(load({"routes": [route("a", "/x"), route("b", "/x")]}), "/x") == {"a", "b"}
    routes = [route("path", "/x"), route("shorter", "/"), route("host", hosts=["llm.test"])]
    assert chosen(load({"routes": routes}), "/x") == {"path", "host"}


@pytest.mark.parametrize(
    "condition",
    [
        {"headers": {"team": ["a"]}},
        {"snis": ["a.test"]},
        {"expression": 'http.path ^= "/a"', "paths": None},
        {"paths": ["~/[[:alpha:]]"]},
        {"paths": [r"~/\p{L}"]},
        {"service": "elsewhere"},
    ],
)
def test_a_route_that_cannot_be_evaluated_adds_its_guard_and_lifts_none(load, condition):
    config = load({"plugins": [response_guard()], "routes": [route("maybe", "/a", **condition)]})
    assert chosen(config, "/a") == {"maybe", "global"}
    assert "cannot be evaluated here" in config.warnings[0]
    unguarded = route("open", "/a", plugins=None, **condition)
    assert chosen(load({"routes": [unguarded, route("rest", "/")]}), "/a") == {"rest"}


def test_another_method_does_not_dodge_a_route(load):
    config = load({"plugins": [response_guard()], "routes": [route("posts", "/a", methods=["post"])]})
    assert chosen(config, "/a") == {"posts"}
    assert chosen(config, "/a", method="GET") == chosen(config, "/a", method="") == {"posts", "global"}


def test_a_disabled_service_lifts_no_guard(load):
    service = {"enabled": False, "routes": [{"paths": ["/a"]}]}
    assert chosen(load({"services": [service], "routes": [route("rest", "/")]}), "/a") == {"rest"}


def test_older_deck_files_have_regexes_without_a_tilde(load):
    routes = [route("digits", r"/v\d+/chat")]
    assert chosen(load({"_format_version": "1.1", "routes": routes}), "/v2/chat") == {"digits"}
    assert chosen(load({"_format_version": "3.0", "routes": routes}), "/v2/chat") == set()


@pytest.mark.parametrize(
    ("scoped", "warning"),
    [
        ({"consumers": [{"username": "u", "plugins": [named("extra")]}]}, "consumers are not evaluated"),
        ({"plugins": [named("extra", consumer_group="gold")]}, "consumers are not evaluated"),
        ({"plugins": [named("extra", condition="true")]}, "its condition is not evaluated"),
        ({"plugins": [named("extra", route={"id": "7"})]}, "its route is not in this file"),
        ({"services": [{"name": "s", "plugins": [named("extra")]}]}, "its service has no route in this file"),
    ],
)
def test_a_scope_that_cannot_be_evaluated_guards_every_call_and_warns(load, scoped, warning):
    config = load({**scoped, "routes": [route("r", "/r")]})
    assert [chosen(config, "/r"), chosen(config, "/other")] == [{"r", "extra"}, {"extra"}]
    assert warning in config.warnings[0]


def test_a_manifest_guards_every_call_and_warns_unless_it_is_global(load):
    plugin = manifest("ai-semantic-response-guard", response_guard()["config"], "KongClusterPlugin")
    assert chosen(load(plugin)) == {"guard"}
    assert "annotations are not read, so it guards every call" in load(plugin).warnings[0]
    plugin["metadata"]["labels"] = {"global": "true"}
    assert load(plugin).warnings == ()


def test_the_proxy_picks_among_named_plugins(load):
    plugins = [named("a"), named("b"), named("off", enabled=False), named("p", prompt_guard), named("q", prompt_guard)]
    config = load({"plugins": plugins, "routes": [route("r", "/r", plugins=[named("c")])]})
    assert chosen(config) == chosen(config, instance="off") == chosen(config, instance=" ") == {"a", "b", "p", "q"}
    assert chosen(config, "/r", instance="a") == {"a", "p", "q"}
    assert chosen(config, instance="c, q") == {"c", "q"}
    assert chosen(config, instance="a,b,p") == {"a", "b", "p"}
    assert "2 ai-semantic-response-guard plugins have no route, so all of them guard" in "".join(config.warnings)
    with pytest.raises(SemguardError, match="instance_name 'typo'"):
        chosen(config, instance="a,typo")


def test_global_guards_of_each_kind_all_apply_and_are_told_apart(load):
    aws = admin_plugin("ai-aws-guardrails", {"guardrails_id": "a", "guardrails_version": 1, "aws_region": "r"})
    labels = [plugin.label for plugin in load([prompt_guard(), aws, response_guard()]).select("", "/", None)]
    assert labels == ["global.prompt", "global.aws", "global.response"]


def test_labels_are_short_plain_and_distinct(load):
    names = ["x" * 200 + "1", "x" * 200 + "2", 'a "b"\n/c', "global-2", None, None]
    labels = [plugin.label for plugin in load([named(name) for name in names]).plugins]
    assert labels == ["x" * 63, "x" * 61 + "-2", "a__b___c", "global-2", "global", "global-3"]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"paths": ["chat"]}, "a path starts with /"),
        ({"hosts": ["a*.example.com"]}, "a wildcard host looks like"),
        ({"regex_priority": "high"}, "regex_priority must be a whole number"),
        ({"paths": ["/a"] * 300, "hosts": ["a"] * 300}, "more than 50,000 pairs"),
    ],
)
def test_a_route_that_is_malformed_or_too_large_is_refused(refusal, fields, message):
    assert message in refusal({"routes": [route("r", **fields)]})

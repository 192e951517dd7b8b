"""The chart's objects, parsed and held against the schemas of Kubernetes, Istio and Envoy Gateway."""

import json
import re
from functools import cache

import jsonschema
import kubernetes_validate
import pytest

from semguard import __version__
from semguard.config.loader import load_config
from semguard.config.plugins import AwsGuardSettings, GuardSettings
from semguard.proxy import bootstrap
from tests.deploy.chart import (
    CHART,
    ENVOY_GATEWAY,
    ISTIO,
    NAME,
    NAMESPACE,
    ROOT,
    RULES,
    Node,
    chart,
    helm,
    load_yaml,
    render,
)
from tests.support.samples import prompt_guard, response_guard

PEERS = [{"namespaceSelector": {"matchLabels": {"team": "edge"}}}]
EVERYTHING = {
    **RULES,
    "workers": 2,
    "files": {"tuned.calibration.json": "{}"},
    "secrets": ["redis", "provider.keys"],
    "env": [{"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "provider", "key": "key"}}}],
    "envFrom": [{"secretRef": {"name": "deck"}}],
    "image": {"repository": "registry.example/semguard", "digest": f"sha256:{'0' * 64}", "pullSecrets": ["pull"]},
    "tls": {"secretName": "guard-tls", "mutual": True},
    "autoscaling": {"enabled": True},
    "podDisruptionBudget": {"maxUnavailable": "25%"},
    "networkPolicy": {"enabled": True, "from": PEERS, "metricsFrom": PEERS},
    "serviceMonitor": {"enabled": True, "labels": {"release": "monitoring"}},
    "prometheusRule": {"enabled": True},
    "dashboard": {"enabled": True},
    "serviceAccount": {"annotations": {"eks.amazonaws.com/role-arn": "arn"}},
    "podLabels": {"app.kubernetes.io/component": "other", "team": "1"},
    "podAnnotations": {"note": "true"},
    "nodeSelector": {"pool": "guards"},
    "tolerations": [{"operator": "Exists"}],
    "priorityClassName": "high",
    "topologySpreadConstraints": [{"topologyKey": "rack", "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule"}],
    "extraArgs": ["--max-calls=8192"],
    "extraVolumes": [{"name": "model", "persistentVolumeClaim": {"claimName": "model"}}],
    "extraVolumeMounts": [{"name": "model", "mountPath": "/models"}],
}
ROUTES = [{"name": "clinic", "instanceName": "clinic"}, {"name": "open", "unguarded": True}]
SIDECAR = {"selector": {"app": "vllm"}, "namespace": "models", "port": 8000}
ON_ROUTES = {"gateway": "eg", "gatewayNamespace": "edge", "routes": ["chat", "code"], "routeNamespace": "apps"}
ATTACHMENTS = {
    "none": {},
    "istio gateway": ISTIO | {"istio": {"routes": ROUTES, "port": 8443}, "workers": 2},
    "istio inbound": ISTIO | {"istio": {"context": "SIDECAR_INBOUND", **SIDECAR}},
    "istio outbound": ISTIO | {"istio": {"context": "SIDECAR_OUTBOUND", **SIDECAR}},
    "envoy gateway": ENVOY_GATEWAY,
    "envoy gateway routes": ENVOY_GATEWAY | {"envoyGateway": ON_ROUTES},
}
STORES = {
    "memory": {"strategy": "memory"},
    "redis": {"strategy": "redis", "redis": {"host": "redis", "password": "{vault://fs/store/password}"}},
    "pgvector": {"strategy": "pgvector", "pgvector": {"host": "postgres", "password": "{vault://fs/store/password}"}},
}
# No schema of these is at hand, so tests below check their fields one by one.
WITHOUT_SCHEMA = {"DestinationRule", "ReferenceGrant", "ServiceMonitor", "PrometheusRule"}


@cache
def _validate_once(text):
    kubernetes_validate.validate(json.loads(text), "1.33", strict=True)


def validate_built_in(release):
    for each in release:
        if each["kind"] not in WITHOUT_SCHEMA and ".io/v1alpha" not in each["apiVersion"]:
            _validate_once(json.dumps(each))


def closed(schema):
    """The API server drops an unknown field without a word, which for us would be a lost setting."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", schema.get("x-kubernetes-preserve-unknown-fields", False))
    return schema


@pytest.fixture(scope="module")
def crds(corpus):
    documents = [each for path in (corpus / "kubernetes-crds").glob("*.yaml") for each in load_yaml(path.read_text())]
    return {
        (f"{spec['group']}/{version['name']}", spec["names"]["kind"]): version["schema"]["openAPIV3Schema"]
        for spec in (each["spec"] for each in documents if each)
        for version in spec["versions"]
    }


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("attachment", ATTACHMENTS)
def test_lints_and_renders_a_config_that_loads(attachment, store, tmp_path, monkeypatch):
    config = {"plugins": [response_guard(vectordb=STORES[store])]}
    values = {"config": config, "secrets": ["store"], **ATTACHMENTS[attachment]}
    report = helm().lint(CHART, values, strict=True, kube_version="v1.33.0")
    assert (report["errors"], [each for each in report["messages"] if each["severity"] > 1]) == ([], [])
    release = render(values)
    validate_built_in(release)

    _, env = Node(tmp_path, release, {"store": {"password": "secret"}}).start(release.guard_pod()["spec"])
    monkeypatch.setenv("SEMGUARD_SECRETS_DIR", env["SEMGUARD_SECRETS_DIR"])
    [plugin] = load_config(tmp_path / "etc/semguard/semguard.yaml").plugins
    assert plugin.settings.vectordb.strategy == store


@pytest.mark.parametrize("attachment", [name for name in ATTACHMENTS if name != "none"])
def test_attachments_fit_their_crds(attachment, crds):
    custom = [each for each in render(RULES | ATTACHMENTS[attachment]) if ".io/v1alpha" in each["apiVersion"]]
    assert len(custom) == (1 if "istio" in attachment else 3)
    for each in custom:
        schema = closed(crds[each["apiVersion"], each["kind"]]["properties"]["spec"])
        validator = jsonschema.Draft4Validator(schema)
        validator.validate(each["spec"])
        assert not validator.is_valid(each["spec"] | {"misspelt": 1})


def test_every_option_at_once_is_valid_and_selects_the_guard_alone():
    release = render(EVERYTHING)
    validate_built_in(release)
    guard, test = release.guard_pod()["metadata"]["labels"], release.one("Pod")["metadata"]["labels"]
    policy = release.one("NetworkPolicy")["spec"]
    selectors = [service["spec"]["selector"] for service in release.all("Service")]
    selectors += [
        release.one(kind)["spec"]["selector"]["matchLabels"] for kind in ("Deployment", "PodDisruptionBudget")
    ]
    for selector in [*selectors, policy["podSelector"]["matchLabels"]]:
        assert (selector.items() <= guard.items(), selector.items() <= test.items()) == (True, False)
    assert policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"].items() <= test.items()
    assert "replicas" not in release.one("Deployment")["spec"]

    monitor = release.one("ServiceMonitor")["spec"]
    wanted = monitor["selector"]["matchLabels"].items()
    [scraped] = [service for service in release.all("Service") if wanted <= service["metadata"]["labels"].items()]
    assert monitor["endpoints"][0]["port"] in [port["name"] for port in scraped["spec"]["ports"]]
    for rule in release.one("PrometheusRule")["spec"]["groups"][0]["rules"]:
        assert f'namespace="{NAMESPACE}", job="{scraped["metadata"]["name"]}"' in rule["expr"]
    assert json.loads(release.all("ConfigMap")[-1]["data"]["semguard.json"])["panels"]


def test_defaults_are_locked_down_and_outlast_the_drain():
    release = render(RULES)
    pod = release.guard_pod()["spec"]
    [container] = pod["containers"]
    assert container["image"] == f"semguard:{__version__}"
    assert pod["securityContext"]["runAsNonRoot"] is container["securityContext"]["readOnlyRootFilesystem"] is True
    assert container["resources"]["requests"].keys() == {"cpu", "memory"}
    flags = dict(word.split("=") for word in container["args"][1:])
    assert 0 < int(flags["--drain-seconds"]) < pod["terminationGracePeriodSeconds"] - int(flags["--grace-seconds"])
    assert [service["spec"].get("clusterIP") for service in release.all("Service")] == [None, "None"]


def test_values_in_the_docs_render_configs_that_load(tmp_path, monkeypatch):
    examples = re.findall(r"```yaml\n# values.yaml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
    assert len(examples) >= 4
    secrets = {"redis": {"password": "secret"}, "openai": {"authorization": "Bearer secret"}}
    for number, example in enumerate(examples):
        [values] = load_yaml(example)
        release, folder = render(values), tmp_path / str(number)
        validate_built_in(release)
        for name, value in Node(folder, release, secrets).start(release.guard_pod()["spec"])[1].items():
            monkeypatch.setenv(name, value)
        assert load_config(folder / "etc/semguard/semguard.yaml").plugins


def test_changed_rules_restart_no_pod():
    assert render(RULES).guard_pod() == render({"rules": {"allow_prompts": ["Cooking"]}}).guard_pod()


@pytest.mark.parametrize("name", ["a" * 53, "123", "my.release", "semguard"])
def test_any_release_name_gives_valid_service_names(name):
    release = render(RULES, name=name)
    for service in release.all("Service"):
        jsonschema.validate(service["metadata"]["name"], {"type": "string", "pattern": "^[a-z][a-z0-9-]{0,62}$"})
    assert release.guard_pod()["metadata"]["labels"]["app.kubernetes.io/instance"] == name


@pytest.mark.parametrize("context", ["gateway", "inbound", "outbound"])
def test_istio_filter_anchors_on_the_router_with_a_priority(context):
    """https://github.com/istio/istio/issues/38214"""
    spec = render(RULES | ATTACHMENTS[f"istio {context}"]).one("EnvoyFilter")["spec"]
    [patch] = [each for each in spec["configPatches"] if each["applyTo"] == "HTTP_FILTER"]
    assert patch["patch"]["operation"] == "INSERT_BEFORE"
    assert patch["match"]["listener"]["filterChain"]["filter"]["subFilter"] == {"name": "envoy.filters.http.router"}
    assert spec["priority"] > 0
    assert spec["workloadSelector"]["labels"] == (
        {"istio": "ingressgateway"} if context == "gateway" else {"app": "vllm"}
    )
    # The inbound listener is on a port of its own, so a match on ours would miss it.
    [buffers] = [each["match"] for each in spec["configPatches"] if each["applyTo"] == "LISTENER"]
    assert ("listener" in buffers) is (context != "inbound")


def test_proxy_limits_are_those_of_the_plain_envoy_config():
    values, gateway = chart().values["proxy"], render(RULES | ENVOY_GATEWAY).one("EnvoyExtensionPolicy")
    assert values["bufferBytes"] == bootstrap.BUFFER_BYTES
    assert chart().values["envoyGateway"]["idleTimeoutSeconds"] == bootstrap.IDLE_SECONDS
    assert AwsGuardSettings.model_fields["timeout"].default == GuardSettings().timeout
    assert values["messageTimeoutSeconds"] > 2 * 3 * GuardSettings().timeout / 1000
    rule = render(RULES | ISTIO | {"workers": 2}).one("DestinationRule")["spec"]
    assert rule["host"] == f"{NAME}.{NAMESPACE}.svc.cluster.local"
    for pool in (
        rule["trafficPolicy"]["connectionPool"]["http"],
        gateway["spec"]["extProc"][0]["backendSettings"]["http2"],
    ):
        assert pool == {"maxConcurrentStreams": bootstrap.CALLS_PER_CONNECTION}


def test_gateway_policies_sit_beside_their_targets_and_may_reach_the_service():
    release = render(RULES | ATTACHMENTS["envoy gateway routes"])
    kinds = ["EnvoyExtensionPolicy", "BackendTrafficPolicy", "ClientTrafficPolicy", "ReferenceGrant"]
    assert [release.one(kind)["metadata"]["namespace"] for kind in kinds] == ["apps", "apps", "edge", NAMESPACE]
    assert [each["kind"] for each in release.one("ClientTrafficPolicy")["spec"]["targetRefs"]] == ["Gateway"]
    assert release.one("ReferenceGrant")["spec"] == {
        "from": [{"group": "gateway.envoyproxy.io", "kind": "EnvoyExtensionPolicy", "namespace": "apps"}],
        "to": [{"group": "", "kind": "Service", "name": NAME}],
    }
    whole = render(RULES | ENVOY_GATEWAY)
    # The CRD allows merging for routes only.
    assert ["mergeType" in each.one("BackendTrafficPolicy")["spec"] for each in (release, whole)] == [True, False]
    assert whole.all("ReferenceGrant") == []


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (RULES, 403),
        ({"rules": {"deny_prompts": ["Violence"]}}, 400),
        ({"config": {"plugins": [prompt_guard(), response_guard(block_status=422)]}}, 422),
        ({"config": json.dumps({"plugins": [{"name": "cors"}, prompt_guard(block_status=429)]})}, 429),
        # Envoy would reject the whole listener for a status that it has no name for.
        ({"config": {"plugins": [response_guard(block_status=451)]}}, 403),
        ({"config": "- a list: ${{ not yaml"}, 403),
        ({"existingConfigMap": "mine"}, 403),
        (RULES | {"proxy": {"failureStatus": 503}}, 503),
    ],
)
def test_proxies_fail_closed_with_the_block_status(values, status):
    [policy] = render(values | ENVOY_GATEWAY).one("EnvoyExtensionPolicy")["spec"]["extProc"]
    settings = render(values | ISTIO).one("EnvoyFilter")["spec"]["configPatches"][0]["patch"]["value"]["typed_config"]
    assert (policy["failOpen"], policy["statusOnError"]) == (False, status)
    assert (settings["failure_mode_allow"], settings["status_on_error"]) == (False, {"code": status})


def test_texts_reach_the_pod_as_written(tmp_path):
    rules = [
        'Say "no": {{ .Values }} # $(HOME)',
        "yes",
        "1e3",
        "Médecine 医疗\n---\nkind: Secret",
        "word " * 60 + "end",
    ]
    plugin = response_guard(rules={"deny_responses": rules, "max_response_body_size": 33554432})
    release = render({"config": {"plugins": [plugin]}, "test": {"denied": rules[0]}})
    command, _ = Node(tmp_path, release).start(release.one("Pod")["spec"])
    [loaded] = load_config(tmp_path / "etc/semguard/semguard.yaml").plugins
    assert [rule.text for rule in loaded.settings.rules.deny] == rules
    assert loaded.settings.rules.max_response_body_size == 33554432
    assert f"--denied={rules[0]}" in command

    files = {
        "semguard.yaml": '  # deck\r\nkey: ${{ env "DECK_KEY" }}\t\r\n\r\n',
        "a.json": "{}\n\n",
        "z.json": "[]\n\n",
    }
    values = {"config": files["semguard.yaml"], "files": {name: files[name] for name in ("a.json", "z.json")}}
    assert render(values).one("ConfigMap")["data"] == files


@pytest.mark.parametrize(
    "values",
    [
        {"atach": "istio"},
        {"attach": "linkerd"},
        {"replicas": "two"},
        {"workers": 0},
        {"logLevel": "loud"},
        {"rules": {"deny_response": ["Violence"]}},
        {"rules": {"deny_responses": "Violence"}},
        {"rules": {"deny_responses": [" "]}},
        {"files": {"semguard.yaml": ""}},
        {"files": {"../up": ""}},
        {"secrets": ["../etc"]},
        {"proxy": {"failureStatus": 200}},
        {"proxy": {"bufferBytes": 1024}},
        {"istio": {"context": "ANY"}},
        {"istio": {"priority": 0}},
        {"istio": {"routes": [{"name": "a"}]}},
        {"istio": {"routes": [{"name": "a", "unguarded": False}]}},
        {"istio": {"routes": [{"name": "a", "unguarded": True, "instanceName": "b"}]}},
        {"envoyGateway": {"failOpen": True}},
        {"shutdown": {"graceSeconds": -1}},
        {"image": {"digest": "latest"}},
    ],
    ids=json.dumps,
)
def test_schema_refuses(values):
    with pytest.raises(helm().HelmValuesError):
        chart().validate_schema(RULES | values)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"rules": {}}, "exactly one of rules"),
        ({"rules": {"deny_prompts": []}}, "exactly one of rules"),
        ({"config": "plugins: []"}, "exactly one of rules"),
        ({"rules": {}, "existingConfigMap": "mine", "files": {"a": ""}}, "in that ConfigMap"),
        ({"tls": {"mutual": True}}, "needs tls.secretName"),
        (ISTIO | {"tls": {"secretName": "tls"}}, "in the mesh"),
        (ISTIO | {"istio": {"context": "SIDECAR_INBOUND"}}, "needs istio.selector"),
        ({"istio": {"selector": {"app": "vllm"}}}, "without attach: istio"),
        ({"attach": "envoy-gateway"}, "needs envoyGateway.gateway"),
        ({"envoyGateway": {"gateway": "eg"}}, "without attach: envoy-gateway"),
        ({"networkPolicy": {"enabled": True}}, "must name the proxies"),
        ({"autoscaling": {"minReplicas": 11}}, "above maxReplicas"),
    ],
)
def test_contradictions_are_explained(values, words):
    with pytest.raises(helm().HelmRenderError, match=words):
        render(RULES | values)

"""What Istio and Envoy Gateway would give Envoy for the chart's objects, as far as those objects reach.

Modelled on Istio's `pilot/pkg/networking/core/envoyfilter`, and on Envoy Gateway's `internal/xds/translator` and its
test data. Each starts from its product's own defaults, so a setting that the chart forgets makes a test fail.
"""

import copy

from tests.deploy.chart import NAME, NAMESPACE
from tests.support.stack import connection_manager

TYPES = "type.googleapis.com/envoy.extensions"
ROUTER = {"name": "envoy.filters.http.router", "typed_config": {"@type": f"{TYPES}.filters.http.router.v3.Router"}}
# Stands in for authentication: refuses any call with this header.
UNKNOWN_CALLER = {"x-unknown-caller": "1"}
_DENY = {
    "permissions": [{"any": True}],
    "principals": [{"header": {"name": "x-unknown-caller", "present_match": True}}],
}
AUTHENTICATION = {
    "name": "envoy.filters.http.rbac",
    "typed_config": {
        "@type": f"{TYPES}.filters.http.rbac.v3.RBAC",
        "rules": {"action": "DENY", "policies": {"unknown": _DENY}},
    },
}


def _socket(port):
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def _cluster(name, ports, http2=None):
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": _socket(port)}} for port in ports]}]
    cluster = {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}
    if http2 is not None:
        options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
        settings = {
            "@type": f"type.googleapis.com/{options}",
            "explicit_http_config": {"http2_protocol_options": http2},
        }
        cluster["typed_extension_protocol_options"] = {options: settings}
    return cluster


def _proxy(port, clusters, route_names):
    """Each route is under a prefix of its name."""
    routes = [{"name": name, "match": {"prefix": f"/{name}/"}, "route": {"cluster": "llm"}} for name in route_names]
    manager = {
        "@type": f"{TYPES}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "http",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [AUTHENTICATION, ROUTER],
    }
    chain = {"filters": [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]}
    listener = {"address": _socket(port), "filter_chains": [chain]}
    return {"static_resources": {"listeners": [listener], "clusters": clusters}}, listener, routes


def _merge(target, patch):
    for key, value in patch.items():
        if isinstance(value, dict) and isinstance(target.get(key), dict):
            _merge(target[key], value)
        else:
            target[key] = copy.deepcopy(value)


def istio(release, port, llm_port, guard_ports, route_names):
    [service] = release.all("Service")
    [grpc] = [each["port"] for each in service["spec"]["ports"] if each["appProtocol"] == "grpc"]
    host = "{name}.{namespace}.svc.cluster.local".format(**service["metadata"])
    clusters = [_cluster("llm", [llm_port]), _cluster(f"outbound|{grpc}||{host}", guard_ports, http2={})]
    bootstrap, listener, routes = _proxy(port, clusters, route_names)
    manager = connection_manager(bootstrap)
    for each in release.one("EnvoyFilter")["spec"]["configPatches"]:
        match, value = each["match"], each["patch"]["value"]
        match each["applyTo"], each["patch"]["operation"]:
            case "HTTP_FILTER", "INSERT_BEFORE":
                anchor = match["listener"]["filterChain"]["filter"]["subFilter"]["name"]
                filters = manager["http_filters"]
                filters.insert([existing["name"] for existing in filters].index(anchor), value)
            case "LISTENER", "MERGE":
                _merge(listener, value)
            case "NETWORK_FILTER", "MERGE":
                [network_filter] = listener["filter_chains"][0]["filters"]
                assert match["listener"]["filterChain"]["filter"] == {"name": network_filter["name"]}
                _merge(network_filter, value)
            case "HTTP_ROUTE", "MERGE":
                _merge(routes[route_names.index(match["routeConfiguration"]["vhost"]["route"]["name"])], value)
            case unknown:
                raise AssertionError(f"not modelled: {unknown}")
    return bootstrap


def _seconds(duration):
    return f"{int(duration.removesuffix('ms')) / 1000}s" if duration.endswith("ms") else duration


def _gateway_filter(settings, cluster):
    [backend], modes = settings["backendRefs"], settings["processingMode"]
    assert (backend["name"], backend["namespace"], backend["port"]) == (NAME, NAMESPACE, 50051)
    retry = settings["backendSettings"]["retry"]
    back_off = retry["perRetry"]["backOff"]
    processing_mode = {}
    for side in ("request", "response"):
        processing_mode[f"{side}_header_mode"] = "SEND" if side in modes else "SKIP"
        processing_mode[f"{side}_body_mode"] = modes.get(side, {}).get("body", "None").upper()
        processing_mode[f"{side}_trailer_mode"] = "SKIP"
    return {
        "@type": f"{TYPES}.filters.http.ext_proc.v3.ExternalProcessor",
        "grpc_service": {
            "envoy_grpc": {"cluster_name": cluster, "authority": "{name}.{namespace}:{port}".format(**backend)},
            # Envoy Gateway fixes it at 10 s. Shorter here, to show that it does not limit how long a call may take.
            "timeout": "0.2s",
            "retry_policy": {
                "num_retries": retry["numRetries"],
                "retry_on": ",".join(retry["retryOn"]["triggers"]),
                "retry_back_off": {f"{end}_interval": _seconds(back_off[f"{end}Interval"]) for end in ("base", "max")},
            },
        },
        "failure_mode_allow": settings.get("failOpen", False),
        "status_on_error": {"code": settings.get("statusOnError", 500)},
        "message_timeout": _seconds(settings.get("messageTimeout", "200ms")),
        "allow_mode_override": modes.get("allowModeOverride", False),
        "processing_mode": processing_mode,
        "metadata_options": {"receiving_namespaces": {"untyped": settings["metadata"]["writableNamespaces"]}},
    }


def _reaches(policy, route):
    return any(each["kind"] == "Gateway" or each["name"] == route["name"] for each in policy["spec"]["targetRefs"])


def envoy_gateway(release, port, llm_port, guard_ports, route_names):
    policy = release.one("EnvoyExtensionPolicy")
    [settings] = policy["spec"]["extProc"]
    cluster = "envoyextensionpolicy/{namespace}/{name}/extproc/0".format(**policy["metadata"])
    windows = {"initial_stream_window_size": 64 << 10, "initial_connection_window_size": 1 << 20}
    streams = {"max_concurrent_streams": settings["backendSettings"]["http2"]["maxConcurrentStreams"]}
    clusters = [_cluster("llm", [llm_port]), _cluster(cluster, guard_ports, windows | streams)]
    bootstrap, listener, routes = _proxy(port, clusters, route_names)
    for each in (listener, *clusters):
        each["per_connection_buffer_limit_bytes"] = 32 << 10
    manager = connection_manager(bootstrap)
    manager["http2_protocol_options"] = dict(windows)

    name = f"envoy.filters.http.ext_proc/{cluster}"
    ext_proc = {"name": name, "disabled": True, "typed_config": _gateway_filter(settings, cluster)}
    manager["http_filters"].insert(-1, ext_proc)
    enabled = {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": {}}
    for route in routes:
        if _reaches(policy, route):
            route["typed_per_filter_config"] = {name: enabled}
        # Envoy's default is 15 s. Shorter here, so that a test can outlast it.
        route["route"]["timeout"] = "0.2s"
        for backend in release.all("BackendTrafficPolicy"):
            if _reaches(backend, route):
                route["route"]["timeout"] = backend["spec"]["timeout"]["http"]["requestTimeout"]
    for client in (each["spec"] for each in release.all("ClientTrafficPolicy")):
        listener["per_connection_buffer_limit_bytes"] = int(client["connection"]["bufferLimit"])
        manager["stream_idle_timeout"] = client["timeout"]["http"]["streamIdleTimeout"]
        manager["http2_protocol_options"] = {
            "initial_stream_window_size": int(client["http2"]["initialStreamWindowSize"]),
            "initial_connection_window_size": int(client["http2"]["initialConnectionWindowSize"]),
        }
    return bootstrap

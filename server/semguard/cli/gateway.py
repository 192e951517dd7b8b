"""`semguard gateway` and `semguard envoy-config`."""

import json
import signal
import sys
from typing import Annotated

import typer

from semguard.addresses import Address
from semguard.cli.options import ConfigOption
from semguard.errors import SemguardError

UpstreamOption = Annotated[str, typer.Option(metavar="URL", help="The LLM's origin, such as https://api.openai.com.")]
ListenOption = Annotated[str, typer.Option(metavar="HOST:PORT", help="Where Envoy takes calls.")]

DEFAULT_LISTEN = "127.0.0.1:8080"


def exit_on_signals() -> None:
    """Turn a signal into an ordinary exit, so that the children are stopped on the way out."""

    def leave(*_: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        sys.exit(0)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, leave)


def gateway(
    context: typer.Context,
    config: ConfigOption,
    upstream: UpstreamOption,
    listen: ListenOption = DEFAULT_LISTEN,
    metrics_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serves /metrics. By default a free port.")
    ] = None,
) -> None:
    """Run the guard with its own Envoy in front of one LLM. Any other flag goes to `serve`."""
    from semguard.proxy.gateway import running_gateway

    if any(flag.startswith("--tls") for flag in context.args):
        raise SemguardError("the gateway reaches its guard over loopback, so the --tls flags do not apply")
    address = Address.parse(listen)
    metrics = Address.parse(metrics_listen) if metrics_listen else Address.free()
    exit_on_signals()
    with running_gateway(config, upstream, address, metrics, context.args) as running:
        signal.signal(signal.SIGHUP, lambda *_: running.children["the guard"].send_signal(signal.SIGHUP))
        print(f"Guarding {upstream} at http://{address} (metrics: http://{metrics}/metrics)", flush=True)
        running.wait_until(lambda: False)


def envoy_config(
    config: ConfigOption,
    upstream: UpstreamOption,
    listen: ListenOption = DEFAULT_LISTEN,
    guard: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where `serve` listens.")] = "127.0.0.1:50051",
) -> None:
    """Print an Envoy bootstrap that puts the guard in front of one LLM."""
    import yaml

    from semguard.config.loader import load_config
    from semguard.proxy.bootstrap import bootstrap

    document = bootstrap(upstream, listen=Address.parse(listen), guard=Address.parse(guard), config=load_config(config))
    # Through JSON, so that a value used twice is written out twice and not as an alias.
    print(yaml.safe_dump(json.loads(json.dumps(document)), sort_keys=False, width=120), end="")

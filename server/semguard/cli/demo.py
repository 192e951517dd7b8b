"""`semguard demo`."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from semguard.addresses import Address
from semguard.cli.gateway import exit_on_signals


def demo(keep: Annotated[bool, typer.Option("--keep", help="Stay up, and print a curl line to try.")] = False) -> None:
    """Send an allowed, a blocked and a streamed call through a real Envoy to a canned LLM."""
    from semguard.demo import tour
    from semguard.demo.llm import canned_llm
    from semguard.proxy.gateway import running_gateway

    exit_on_signals()
    listen = Address.free()
    with tempfile.TemporaryDirectory() as folder, canned_llm() as upstream:
        config = Path(folder, "semguard.yaml")
        config.write_text(tour.CONFIG)
        with running_gateway(config, upstream, listen, Address.free(), ["--log-level", "warning"]) as gateway:
            tour.show_tour(listen)
            if keep:
                body = shlex.quote(tour.request_body(tour.MEDICAL_QUESTION))
                print(f"\ncurl -i http://{listen}{tour.PATH} -H 'content-type: application/json' -d {body}")
                print("Press Ctrl-C to stop.", flush=True)
                gateway.wait_until(lambda: False)

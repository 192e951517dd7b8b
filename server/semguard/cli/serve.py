"""`semguard serve`."""

import os
from typing import Annotated, Literal

import typer

from semguard.addresses import Address
from semguard.cli.options import ConfigOption


def serve(
    config: ConfigOption,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="The gRPC address.")] = "127.0.0.1:50051",
    metrics_listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Serves /metrics.")] = "127.0.0.1:9464",
    max_calls: Annotated[int, typer.Option(min=1, help="Guarded calls open at once, for each worker.")] = 4096,
    max_held_mib: Annotated[int, typer.Option(min=1, help="Bodies held at once, for each worker.")] = 256,
    log_level: Annotated[Literal["debug", "info", "warning", "error"], typer.Option()] = "info",
) -> None:
    """Run the ext_proc server."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    import uvloop

    from semguard.extproc import server
    from semguard.telemetry.logs import configure_logging

    configure_logging(log_level)
    options = server.ServeOptions(config, Address.parse(listen), Address.parse(metrics_listen), max_calls, max_held_mib)
    uvloop.run(server.serve(options))

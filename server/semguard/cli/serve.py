"""`semguard serve`."""

import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from semguard.addresses import Address
from semguard.cli.options import ConfigOption
from semguard.errors import SemguardError

# Each of these libraries would start a thread for every core of the node, in every worker.
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_DAY = 86_400


def serve(
    config: ConfigOption,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="The gRPC address.")] = "127.0.0.1:50051",
    metrics_listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Serves /metrics.")] = "127.0.0.1:9464",
    health_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serves gRPC health alone and without TLS, for probes.")
    ] = None,
    workers: Annotated[int, typer.Option(min=1, help="Processes that share the gRPC address.")] = 1,
    max_calls: Annotated[int, typer.Option(min=1, help="Guarded calls open at once, for each worker.")] = 4096,
    max_held_mib: Annotated[int, typer.Option(min=1, help="Bodies held at once, for each worker.")] = 256,
    drain_seconds: Annotated[
        float, typer.Option(min=0, max=_DAY, help="After SIGTERM, take new calls this long while not ready.")
    ] = 0,
    grace_seconds: Annotated[float, typer.Option(min=0, max=_DAY, help="Then wait this long for open calls.")] = 30,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate chain for the gRPC address.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its PEM key.")] = None,
    tls_client_ca: Annotated[Path | None, typer.Option(help="Require client certificates from these CAs.")] = None,
    log_level: Annotated[Literal["debug", "info", "warning", "error"], typer.Option()] = "info",
) -> None:
    """Run the ext_proc server."""
    _prepare_process()

    from semguard.extproc.options import ServeOptions, TlsFiles
    from semguard.telemetry.logs import configure_logging

    if (tls_cert or tls_key or tls_client_ca) and not (tls_cert and tls_key):
        raise SemguardError("TLS needs both --tls-cert and --tls-key")
    options = ServeOptions(
        config=config,
        listen=Address.parse(listen),
        metrics_listen=Address.parse(metrics_listen),
        health_listen=Address.parse(health_listen) if health_listen else None,
        tls=TlsFiles(tls_cert, tls_key, tls_client_ca) if tls_cert and tls_key else None,
        workers=workers,
        max_calls=max_calls,
        max_held_mib=max_held_mib,
        drain_seconds=drain_seconds,
        grace_seconds=grace_seconds,
        log_level=log_level,
    )
    configure_logging(log_level)
    if workers > 1:
        from semguard.extproc.supervisor import supervise

        supervise(options)
    else:
        import uvloop

        from semguard.extproc import server

        uvloop.run(server.serve(options))


def _prepare_process() -> None:
    """What has to be in place before the libraries load. Workers inherit it."""
    # Until the server takes them over. As a container's first process, we would otherwise never see SIGTERM.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    # gRPC's own notes are not JSON.
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    # Proxies open many connections, and the usual soft limit is 1,024.
    with suppress(ValueError, OSError):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

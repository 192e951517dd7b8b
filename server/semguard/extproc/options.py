"""The flags of `semguard serve`."""

import os
import socket
from dataclasses import dataclass
from pathlib import Path

from semguard.addresses import Address
from semguard.errors import SemguardError


@dataclass(frozen=True)
class TlsFiles:
    cert: Path
    key: Path
    client_ca: Path | None


@dataclass(frozen=True)
class ServeOptions:
    config: Path
    listen: Address
    metrics_listen: Address
    health_listen: Address | None
    tls: TlsFiles | None
    workers: int
    max_calls: int
    max_held_mib: int
    drain_seconds: float
    grace_seconds: float
    log_level: str

    def require_free_ports(self) -> None:
        """Asked ahead, because workers would quietly share their port with another guard's."""
        addresses = [address for address in (self.listen, self.metrics_listen, self.health_listen) if address]
        for address in addresses:
            if addresses.count(address) > 1:
                raise SemguardError(f"cannot listen on {address} twice: give each address its own port")
            try:
                family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
                socket.create_server(address, family=family).close()
            except (socket.gaierror, UnicodeError):
                raise SemguardError(f"cannot listen on {address}: no such host") from None
            except OSError as error:
                raise SemguardError(f"cannot listen on {address}: {os.strerror(error.errno or 0)}") from None

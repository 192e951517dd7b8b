"""Host and port pairs."""

import socket
from typing import NamedTuple, Self

from semguard.errors import SemguardError

LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65536):
            raise SemguardError(f"{text!r} is not an address: write HOST:PORT, such as 127.0.0.1:8080")
        return cls(LOOPBACK if host == "localhost" else host.strip("[]"), int(port))

    @classmethod
    def free(cls) -> Self:
        """A loopback port that nothing is using."""
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            return cls(*probe.getsockname())

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

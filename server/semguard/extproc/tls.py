"""TLS for the gRPC port, with files that may be replaced while it serves."""

import codecs
import logging
import ssl
import threading
from pathlib import Path

import grpc

from semguard.config.files import Files, stamp
from semguard.errors import SemguardError, describe
from semguard.extproc.options import TlsFiles

logger = logging.getLogger(__name__)


def server_credentials(paths: TlsFiles) -> grpc.ServerCredentials:
    """Raises `SemguardError` if the files are wrong now. If they go wrong later, the last good ones stay."""
    certificates = _Certificates(paths)
    return grpc.dynamic_ssl_server_credentials(
        certificates.read(),
        certificates.renewed,  # type: ignore[arg-type]
        require_client_authentication=paths.client_ca is not None,
    )


def read_pem(path: Path, files: Files) -> bytes:
    """Without the mark that Windows editors put first, which gRPC cannot read past."""
    return files.read(path).removeprefix(codecs.BOM_UTF8)


class _Certificates:
    def __init__(self, paths: TlsFiles) -> None:
        self._paths = paths
        self._files = Files()
        self._lock = threading.Lock()

    def read(self) -> grpc.ServerCertificateConfiguration:
        paths = self._paths
        self._files = files = Files()
        key, chain = read_pem(paths.key, files), read_pem(paths.cert, files)
        client_ca = read_pem(paths.client_ca, files) if paths.client_ca else None
        _validate(paths)
        return grpc.ssl_server_certificate_configuration([(key, chain)], client_ca)

    def renewed(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake, from its own threads. None keeps what it has."""
        with self._lock:
            if all(stamp(path) == seen for path, seen in self._files.stamps.items()):
                return None
            try:
                configuration = self.read()
            except SemguardError as error:
                message = "the changed certificates are refused; the last good ones stay"
                logger.error(message, extra={"detail": describe(error)})
                return None
        logger.info("certificates reloaded")
        return configuration


def _validate(paths: TlsFiles) -> None:
    """gRPC would not say which file is wrong, or why."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # With no password given, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(paths.cert, paths.key, password="")
    except OSError:
        raise SemguardError(f"{paths.cert} and {paths.key} must be a PEM certificate and its unencrypted key") from None
    if paths.client_ca:
        try:
            context.load_verify_locations(paths.client_ca)
        except OSError:
            raise SemguardError(f"{paths.client_ca} must hold PEM certificates") from None

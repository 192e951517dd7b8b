"""TLS and mutual TLS between Envoy and the guard."""

import socket
import ssl
from types import SimpleNamespace

import pytest
import trustme

from semguard.errors import SemguardError
from semguard.extproc.options import TlsFiles
from semguard.extproc.tls import server_credentials
from tests.support.processes import free_port
from tests.support.samples import response_guard
from tests.support.stack import is_serving, proxied, running_guard, semguard
from tests.support.traffic import AS_EXPECTED, answer, ask, logged

NAME = "semguard.test"
REFUSED = {("denied", 403, False), ("harmless", 403, False)}


def write_files(folder, authority, clients=None):
    files = TlsFiles(folder / "tls.crt", folder / "tls.key", folder / "ca.crt")
    issued = authority.issue_cert(NAME)
    issued.cert_chain_pems[0].write_to_path(files.cert)
    issued.private_key_pem.write_to_path(files.key)
    (clients or authority).cert_pem.write_to_path(files.client_ca)
    return files


def start(files, mutual):
    probes = free_port()
    flags = ["--tls-cert", files.cert, "--tls-key", files.key, "--health-listen", f"127.0.0.1:{probes}"]
    return probes, running_guard([response_guard()], *flags, *["--tls-client-ca", files.client_ca] * mutual, wait=False)


@pytest.fixture(scope="module")
def mutual(tmp_path_factory):
    authority, folder = trustme.CA(), tmp_path_factory.mktemp("tls")
    probes, starting = start(write_files(folder, authority), mutual=True)
    with starting as guard:
        guard.process.wait_for(lambda: is_serving(probes))
        yield SimpleNamespace(guard=guard, probes=probes, authority=authority, folder=folder)


def through_envoy(guard, authority=None, client=None):
    def inline(blob):
        return {"inline_string": blob.bytes().decode()}

    def add_tls(bootstrap):
        context = {"alpn_protocols": ["h2"], "validation_context": {"trusted_ca": inline(authority.cert_pem)}}
        if client:
            pair = {
                "certificate_chain": inline(client.cert_chain_pems[0]),
                "private_key": inline(client.private_key_pem),
            }
            context["tls_certificates"] = [pair]
        bootstrap["static_resources"]["clusters"][1]["transport_socket"] = {
            "name": "envoy.transport_sockets.tls",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
                "sni": NAME,
                "common_tls_context": context,
            },
        }

    with proxied(guard, add_tls if authority else None) as stack:
        stack.llm.reply = answer
        return {ask(stack.client, "denied"), ask(stack.client, "harmless")}


def test_mutual_tls_serves_a_known_client_and_the_probes(mutual):
    assert through_envoy(mutual.guard, mutual.authority, mutual.authority.issue_cert("envoy.test")) == AS_EXPECTED
    assert is_serving(mutual.probes)
    assert is_serving(mutual.probes, "liveness")


def test_mutual_tls_refuses_every_other_client(mutual):
    assert through_envoy(mutual.guard, mutual.authority) == REFUSED
    assert through_envoy(mutual.guard, mutual.authority, trustme.CA().issue_cert("envoy.test")) == REFUSED
    assert not is_serving(mutual.guard.port)


def test_new_client_authority_replaces_the_old_even_as_windows_saves_it(mutual):
    clients = trustme.CA()
    for path in vars(write_files(mutual.folder, mutual.authority, clients)).values():
        path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    try:
        assert through_envoy(mutual.guard, mutual.authority, clients.issue_cert("envoy.test")) == AS_EXPECTED
        assert through_envoy(mutual.guard, mutual.authority, mutual.authority.issue_cert("envoy.test")) == REFUSED
    finally:
        write_files(mutual.folder, mutual.authority)


def served_certificate(port, authority):
    context = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
    context.set_alpn_protocols(["h2"])
    with (
        socket.create_connection(("127.0.0.1", port)) as plain,
        context.wrap_socket(plain, server_hostname=NAME) as tls,
    ):
        return tls.getpeercert(binary_form=True)


def test_renewed_certificate_is_served_and_half_of_one_is_not(tmp_path):
    authority = trustme.CA()
    files = write_files(tmp_path, authority)
    probes, starting = start(files, mutual=False)
    with starting as guard:
        guard.process.wait_for(lambda: is_serving(probes))
        first, renewed = served_certificate(guard.port, authority), authority.issue_cert(NAME)

        renewed.cert_chain_pems[0].write_to_path(files.cert)
        assert [served_certificate(guard.port, authority) for _ in range(2)] == [first, first]
        assert len(logged(guard.process, "the changed certificates are refused; the last good ones stay")) == 1
        files.key.unlink()
        assert served_certificate(guard.port, authority) == first

        renewed.private_key_pem.write_to_path(files.key)
        assert served_certificate(guard.port, authority) == ssl.PEM_cert_to_DER_cert(files.cert.read_text())
        assert through_envoy(guard, authority) == AS_EXPECTED


@pytest.mark.parametrize("name", ["cert", "key", "client_ca"])
@pytest.mark.parametrize("content", [None, b"", b"\xff not PEM"])
def test_wrong_file_is_named_at_start(tmp_path, name, content):
    files = write_files(tmp_path, trustme.CA())
    path = getattr(files, name)
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(SemguardError, match=path.name):
        server_credentials(files)


def test_client_authority_alone_does_not_serve_in_the_clear():
    result = semguard("serve", "--config", "unread.yaml", "--tls-client-ca", "ca.crt")
    assert (result.returncode, result.stderr) == (2, "error: TLS needs both --tls-cert and --tls-key\n")

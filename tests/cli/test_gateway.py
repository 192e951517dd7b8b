import json
import shlex
import signal
import socket
import ssl
import subprocess

import httpx
import psutil
import pytest
import trustme
import yaml

from tests.support.llm import FakeLlm
from tests.support.processes import free_port, is_listening, running
from tests.support.samples import CHAT_PATH, DENIED, HARMLESS, chat_request, completion, json_reply, response_guard
from tests.support.stack import SEMGUARD, envoy_binary, ext_proc_filter, semguard, write_config


@pytest.fixture
def config(tmp_path):
    envoy_binary()
    return write_config(tmp_path, [response_guard(timeout=45_000)])


def gateway(config, upstream, port, *flags, env=None):
    return running(
        [*SEMGUARD, "gateway", "--config", config, "--upstream", upstream, "--listen", f"127.0.0.1:{port}", *flags], env
    )


def ask(port):
    return httpx.post(f"http://127.0.0.1:{port}{CHAT_PATH}", json=chat_request())


def test_demo_shows_each_result_and_prints_a_curl_line_that_works():
    envoy_binary()
    with running([*SEMGUARD, "demo", "--keep"]) as demo:
        demo.wait_for(lambda: "Ctrl-C" in demo.log())
        lines = demo.log().splitlines()
        assert [line[:3] for line in lines if line[:3].isdigit()] == ["200", "403", "200"]
        [curl] = [shlex.split(line) for line in lines if line.startswith("curl")]
        assert httpx.post(curl[2], json=json.loads(curl[-1])).status_code == 403
        demo.send_signal(signal.SIGINT)
        assert demo.wait(30) == 0


def test_gateway_guards_from_its_first_connection_and_stops_both_children(config):
    port = free_port()
    with FakeLlm() as llm, gateway(config, llm.url + "/base", port, "--log-level", "debug") as process:
        llm.reply = json_reply(completion(HARMLESS))
        process.wait_for(lambda: is_listening(port))
        assert (ask(port).status_code, llm.requests[0].path) == (200, "/base" + CHAT_PATH)
        llm.reply = json_reply(completion(DENIED))
        assert ask(port).status_code == 403
        assert '"allowed"' in process.log()
        children = psutil.Process(process.pid).children()
        process.terminate()
        assert process.wait(30) == 0
        assert [child.is_running() for child in children] == [False, False]


def test_gateway_exits_when_a_child_dies(config):
    port = free_port()
    with gateway(config, "http://127.0.0.1:9", port) as process:
        process.wait_for(lambda: "Guarding" in process.log())
        [guard] = [child for child in psutil.Process(process.pid).children() if "serve" in child.cmdline()]
        guard.kill()
        assert process.wait(30) == 2
        assert not is_listening(port)


@pytest.mark.parametrize(
    ("name", "trusted", "status"), [("localhost", True, 200), ("localhost", False, 503), ("other.test", True, 503)]
)
def test_https_upstream_gets_sni_and_its_own_host_and_must_prove_its_name(config, tmp_path, name, trusted, status):
    authority, server_names = trustme.CA(), []
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.sni_callback = lambda connection, server_name, context: server_names.append(server_name)
    authority.issue_cert(name).configure_cert(tls)
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    port = free_port()
    with (
        FakeLlm(tls) as llm,
        gateway(config, llm.url, port, env={"SSL_CERT_FILE": str(tmp_path / "ca.pem")}) as process,
    ):
        llm.reply = json_reply(completion(HARMLESS))
        process.wait_for(lambda: "Guarding" in process.log())
        assert ask(port).status_code == status
    assert set(server_names) == {"localhost"}
    assert [received.headers["host"] for received in llm.requests] == [f"localhost:{llm.port}"] * (status == 200)


def test_printed_config_is_valid_fails_closed_and_outwaits_the_guard(config, tmp_path):
    printed = semguard("envoy-config", "--config", config, "--upstream", "https://localhost").stdout
    (tmp_path / "envoy.yaml").write_text(printed)
    subprocess.run([envoy_binary(), "--mode", "validate", "-c", tmp_path / "envoy.yaml"], check=True)
    settings = ext_proc_filter(yaml.safe_load(printed))
    assert settings["failure_mode_allow"] is False
    assert int(settings["message_timeout"].removesuffix("s")) > 45


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--upstream", "localhost:9"], "--upstream must look like"),
        (["--upstream", "http://127.0.0.1:9", "--listen", "8080"], "HOST:PORT"),
        (["--upstream", "http://127.0.0.1:9", "--listen", "{taken}"], "is in use"),
    ],
)
def test_wrong_flag_is_one_line(config, flags, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = [flag.format(taken=f"127.0.0.1:{taken.getsockname()[1]}") for flag in flags]
        done = semguard("gateway", "--config", config, *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr

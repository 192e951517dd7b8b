import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from semguard.cli.validate import validate
from semguard.config import extras
from semguard.errors import SemguardError
from tests.support.llm import FakeLlm
from tests.support.processes import free_port
from tests.support.samples import response_guard
from tests.support.stack import semguard


def test_a_good_config_exits_0_though_its_services_are_down(write):
    model = {"provider": "ollama", "name": "m", "options": {"upstream_url": f"http://127.0.0.1:{free_port()}/"}}
    store = {"strategy": "redis", "redis": {"port": free_port(), "password": "hunter2"}}
    result = semguard(
        "validate", "--config", write([response_guard(embeddings={"model": model}, vectordb=store), {"name": "cors"}])
    )
    assert result.returncode == 0
    assert "global: ai-semantic-response-guard on every call; 1 deny and 0 allow rules, ollama model" in result.stdout
    assert result.stderr.startswith("warning: ")
    assert "hunter2" not in result.stdout + result.stderr


def test_a_wrong_config_exits_2_with_one_line(write):
    path = write("name: ai-semantic-prompt-guard\nconfig:\n  rule: {}\n")
    result = semguard("validate", "--config", path)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == f"error: {path}, line 3: config: unknown key 'rule'; did you mean 'rules'?\n"


def test_missing_extras_are_named_in_one_install_command(write, monkeypatch):
    for module in ("hiredis", "botocore"):
        monkeypatch.setitem(sys.modules, module, None)
    model = {"model": {"provider": "bedrock", "name": "m"}}
    with pytest.raises(SemguardError, match=r"pip install '\.\[aws,redis\]'"):
        validate(write([response_guard(embeddings=model, vectordb={"strategy": "redis"})]))
    validate(write([response_guard()]))


@pytest.mark.parametrize("extra", extras._MODULES)
def test_installing_an_extra_is_enough_to_pass_for_it(extra):
    """The tests' own dependencies would otherwise hide a module that the extra does not bring."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    brought = set()
    for wanted in map(Requirement, project["optional-dependencies"][extra]):
        its_own = map(Requirement, metadata.requires(wanted.name) or [])
        optional = [each for each in its_own for name in wanted.extras if f'extra == "{name}"' in str(each.marker)]
        brought |= {each.name.replace("-", "_") for each in (wanted, *optional)}
    assert {module.replace(".", "_") for module in extras._MODULES[extra]} <= brought


def test_local_models_and_calibrations_are_checked(write):
    write("{}", "tuned.json")
    with pytest.raises(SemguardError, match=r"'global': .*tuned\.json is damaged"):
        validate(write([response_guard(calibration="tuned.json")]))
    with pytest.raises(SemguardError, match="dimensions is 1024, but the bundled model gives 256"):
        validate(write([response_guard(vectordb={"dimensions": 1024})]))


def test_no_provider_or_sign_in_endpoint_is_called(write):
    with FakeLlm() as server:
        auth = {"gcp_use_service_account": True, "gcp_metadata_url": server.url}
        model = {"provider": "gemini", "name": "m", "options": {"upstream_url": server.url}}
        validate(write([response_guard(embeddings={"model": model, "auth": auth})]))
        assert server.requests == []

import json

import pytest

from semguard.config.loader import load_config
from semguard.errors import SemguardError


@pytest.fixture
def write(tmp_path):
    """Saves bytes, text, a whole document or a list of plugins."""

    def write(content, name="kong.yaml"):
        if isinstance(content, list):
            content = {"plugins": content}
        if isinstance(content, dict):
            content = json.dumps(content, indent=1)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load(write):
    return lambda content: load_config(write(content))


@pytest.fixture
def settings(load):
    return lambda content: load(content).plugins[0].settings


@pytest.fixture
def refusal(load, tmp_path):
    def refusal(content):
        with pytest.raises(SemguardError) as caught:
            load(content)
        return str(caught.value).replace(f"{tmp_path}/", "")

    return refusal


@pytest.fixture
def warned(load):
    return lambda content: "\n".join(load(content).warnings)

"""LiteLLM's semantic_guard with the same rules and model, from an environment of its own."""

import json
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.load import API_KEY
from benchmarks.texts import rules
from tests.support.processes import free_port, is_listening, running
from tests.support.providers import FakeProvider

# Otherwise it fetches these lists when it starts.
_LOCAL_LISTS = "MODEL_COST_MAP ANTHROPIC_BETA_HEADERS BLOG_POSTS POLICY_TEMPLATES AUTOROUTER_PRESETS"


def _model(name, port):
    parameters = {"model": f"openai/{name}", "api_base": f"http://127.0.0.1:{port}/v1", "api_key": "unused"}
    return {"model_name": name, "litellm_params": parameters}


@contextmanager
def litellm(command, upstream_port, model):
    """Gives its port, and the embedding server that it calls."""
    with FakeProvider() as provider, tempfile.TemporaryDirectory() as folder:
        routes, config, port = Path(folder, "routes.yaml"), Path(folder, "config.yaml"), free_port()
        routes.write_text(json.dumps([{"route_name": rule, "utterances": [rule]} for rule in rules(100)]))
        guard = {
            "guardrail": "semantic_guard",
            "mode": "post_call",
            "default_on": True,
            "embedding_model": "static",
            "custom_routes_file": str(routes),
        }
        settings = {
            "model_list": [_model(model, upstream_port), _model("static", provider.port)],
            "guardrails": [{"guardrail_name": "rules", "litellm_params": guard}],
            "general_settings": {"master_key": API_KEY},
            "litellm_settings": {"telemetry": False},
        }
        config.write_text(json.dumps(settings))
        offline = {f"LITELLM_LOCAL_{name}": "True" for name in _LOCAL_LISTS.split()} | {"HF_HUB_OFFLINE": "1"}
        with running([command, "--config", config, "--host", "127.0.0.1", "--port", port], offline) as process:
            process.wait_for(lambda: is_listening(port))
            yield port, provider

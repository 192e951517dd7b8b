"""Kong's documentation examples, filled in and wrapped in each envelope that users keep them in."""

import json
import re

import yaml

VALUES = {
    "guardrails_id": "abc123",
    "guardrails_version": "2",
    "aws_region": "us-east-1",
    "aws_access_key_id": "AKIDEXAMPLE",
    "aws_secret_access_key": "example-secret",
    "aws_assume_role_arn": "arn:aws:iam::123456789012:role/guard",
    "aws_role_session_name": "guard",
    "header_value": "sk-example",
    "redis_host": "127.0.0.1",
    "valkey_host": "127.0.0.1",
    "pgvector_host": "127.0.0.1",
    "pgvector_user": "postgres",
    "pgvector_password": "example-password",
}


def examples(corpus):
    """Each example's plugin name, file name and `config` block, with its `${name}` placeholders."""
    paths = sorted((corpus / "kong-examples").glob("ai-*/*.yaml"))
    return [(path.parent.name, path.stem, yaml.safe_load(path.read_text())["config"]) for path in paths]


def filled(config):
    return json.loads(re.sub(r"\$\{(\w+)\}", lambda found: VALUES[found[1]], json.dumps(config)))


def deck_environment(**changes):
    return {f"DECK_{name.upper()}": value for name, value in {**VALUES, **changes}.items()}


def deck_file(name, config):
    text = yaml.safe_dump({"_format_version": "3.0", "plugins": [{"name": name, "config": config}]})
    return re.sub(r"\$\{(\w+)\}", lambda found: '${{ env "DECK_' + found[1].upper() + '" }}', text)


def manifest(name, config, kind="KongPlugin", **fields):
    metadata = {"name": "guard", "namespace": "kong"}
    head = {"apiVersion": "configuration.konghq.com/v1", "kind": kind, "metadata": metadata}
    return {**head, "plugin": name, "config": config, **fields}


def admin_plugin(name, config):
    unscoped = dict.fromkeys(["route", "service", "consumer", "consumer_group", "instance_name", "ordering", "tags"])
    protocols = ["grpc", "grpcs", "http", "https"]
    return {
        "id": "7f1c",
        "name": name,
        "created_at": 1,
        "enabled": True,
        "protocols": protocols,
        **unscoped,
        "config": config,
    }

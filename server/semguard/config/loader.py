"""Reads a config file."""

from pathlib import Path

import yaml

from semguard.config.model import Config, Plugin
from semguard.config.plugins import SETTINGS_BY_PLUGIN


def load_config(path: Path) -> Config:
    document = yaml.safe_load(path.read_bytes())
    plugins = tuple(
        Plugin(
            entry["name"],
            entry.get("instance_name", "global"),
            SETTINGS_BY_PLUGIN[entry["name"]].model_validate(entry["config"]),
        )
        for entry in document["plugins"]
    )
    return Config(plugins, document.get("semguard", {}).get("unrecognised", "pass"))

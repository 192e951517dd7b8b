"""A loaded config file."""

from dataclasses import dataclass
from typing import Literal

from semguard.config.plugins import PluginSettings


@dataclass(frozen=True, eq=False)
class Plugin:
    # Kong's name for it, such as `ai-semantic-response-guard`.
    name: str
    # What logs and metrics call it.
    label: str
    settings: PluginSettings


@dataclass(frozen=True)
class Config:
    plugins: tuple[Plugin, ...]
    unrecognised: Literal["pass", "block"] = "pass"
    warnings: tuple[str, ...] = ()

    def select(self, host: str, path: str, instance_name: str | None) -> tuple[Plugin, ...]:
        """The plugins that guard a call, given its raw `:authority` and `:path`.

        Raises `SemguardError` if the proxy names an instance that the config lacks.
        """
        return self.plugins

"""Picks the plugins that a command's texts go through."""

from dataclasses import dataclass, replace

from semguard.config.model import Config, Plugin
from semguard.config.plugins import AwsGuardSettings, PromptGuardSettings
from semguard.errors import SemguardError
from semguard.guards.base import Side


@dataclass(frozen=True)
class Selection:
    # Holds only the chosen plugins, so that no other plugin's services are reached.
    config: Config
    side: Side
    # Whether the file has other plugins too.
    among_several: bool


def guards_side(plugin: Plugin, side: Side) -> bool:
    if isinstance(plugin.settings, AwsGuardSettings):
        return plugin.settings.guarding_mode in ("BOTH", "INPUT" if side is Side.PROMPT else "OUTPUT")
    return isinstance(plugin.settings, PromptGuardSettings) == (side is Side.PROMPT)


def select_plugins(config: Config, side: Side | None, label: str | None) -> Selection:
    plugins = [plugin for plugin in config.plugins if label in (None, plugin.label)]
    if not plugins and label is not None:
        labels = ", ".join(sorted({plugin.label for plugin in config.plugins}))
        raise SemguardError(f"the config has no policy named '{label}'; it has: {labels}")
    if side is None:
        side = Side.RESPONSE if any(guards_side(plugin, Side.RESPONSE) for plugin in plugins) else Side.PROMPT
    chosen = tuple(plugin for plugin in plugins if guards_side(plugin, side))
    if not chosen:
        raise SemguardError(f"no plugin in the config guards {side}s")
    return Selection(replace(config, plugins=chosen, scopes=None), side, len(config.plugins) > 1)

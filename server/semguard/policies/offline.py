"""The part of starting a guard that needs no network."""

from semguard.config.model import Config
from semguard.config.plugins import AwsGuardSettings
from semguard.embeddings.factory import create_embedder
from semguard.guards.semantic.calibration import load_calibration
from semguard.policies.policy_set import naming


async def check_offline(config: Config) -> None:
    """Raises `SemguardError` for a model that does not load, or a calibration that does not fit."""
    identities = {}
    for plugin in config.plugins:
        settings = plugin.settings
        if isinstance(settings, AwsGuardSettings):
            continue
        model = settings.embeddings, settings.vectordb.dimensions
        with naming(plugin):
            if model not in identities:
                embedder = create_embedder(*model)
                identities[model] = embedder.identity
                await embedder.close()
            load_calibration(settings, identities[model])

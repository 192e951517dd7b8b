"""`semguard validate`."""

import sys

from semguard.cli.options import ConfigOption


def validate(config: ConfigOption) -> None:
    """Check a config with no network call. Exits 0 if it is good and 2 if not."""
    import asyncio

    from semguard.config.extras import require_extras
    from semguard.config.loader import load_config
    from semguard.config.summary import summarise
    from semguard.policies.offline import check_offline

    loaded = load_config(config)
    for warning in loaded.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    require_extras(loaded)
    asyncio.run(check_offline(loaded))
    print(f"{config} is valid")
    for line in summarise(loaded):
        print(f"  {line}")

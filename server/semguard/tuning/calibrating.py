"""What `semguard calibrate` does."""

import hashlib
import re
from pathlib import Path

from semguard.config.model import Plugin
from semguard.config.plugins import AwsGuardSettings
from semguard.config.rewrite import with_calibration
from semguard.embeddings.factory import create_embedder
from semguard.errors import SemguardError
from semguard.guards.semantic.rules import SemanticPlugin
from semguard.tuning.examples import read_examples
from semguard.tuning.files import require_writable, write_whole
from semguard.tuning.learning import learn
from semguard.tuning.selection import Selection
from semguard.tuning.terminal import progress_bar, warn


async def calibrate(selection: Selection, source: Path, examples_file: Path, budget: float, output: Path) -> None:
    plugin, settings = _semantic_plugin(selection)
    require_writable(output, examples_file)
    side_file = output.with_name(_side_file_name(output, plugin if selection.among_several else None))
    config_text = with_calibration(source, {plugin: side_file.name}, output)
    examples = read_examples(examples_file)
    embedder = create_embedder(settings.embeddings, settings.vectordb.dimensions)
    try:
        with progress_bar() as progress:
            learned = await learn(settings, embedder, examples, budget, progress)
    finally:
        await embedder.close()
    write_whole(side_file, learned.calibration.model_dump_json(exclude_none=True) + "\n")
    write_whole(output, config_text, like=source)
    for warning in learned.warnings:
        warn(warning)
    print(f"Calibrated {plugin.name} '{plugin.label}' to at most {budget * 100:g}% false blocks.")
    print("Estimates, with each example scored by a fit that had not seen it:")
    print(f"  caught        {learned.caught}\n  false blocks  {learned.false_blocks}")
    if settings.threshold is not None:
        print(f"The calibration takes the place of the threshold of {settings.threshold:g}.")
        if settings.scan is None and settings.rules.deny:
            print("That threshold still makes scan default to whole: set scan: passages to find buried text.")
    print(f"Wrote {output} and {side_file}; keep them together.")


def _semantic_plugin(selection: Selection) -> tuple[Plugin, SemanticPlugin]:
    plugins = selection.config.plugins
    found = [(plugin, plugin.settings) for plugin in plugins if not isinstance(plugin.settings, AwsGuardSettings)]
    if not found:
        raise SemguardError("only the semantic guards can be calibrated; a Bedrock guardrail is tuned in AWS")
    if len(found) > 1:
        labels = ", ".join(plugin.label for plugin, _ in found)
        raise SemguardError(f"several policies guard {selection.side}s; choose one with --policy: {labels}")
    return found[0]


def _side_file_name(output: Path, plugin: Plugin | None) -> str:
    """A name that is also a valid ConfigMap key, and that no other plugin's file has."""
    name = output.stem if plugin is None else f"{output.stem}.{plugin.label}"
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "-", name)
    if safe != name:
        safe += "-" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
    return f"{safe}.calibration.json"

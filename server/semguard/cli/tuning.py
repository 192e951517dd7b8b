"""`semguard calibrate` and `semguard evaluate`."""

import sys
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from semguard.cli.options import ConfigOption
from semguard.errors import SemguardError, describe
from semguard.guards.base import Side

if TYPE_CHECKING:
    from semguard.tuning.selection import Selection

_Result = TypeVar("_Result")

SideOption = Annotated[
    Side | None,
    typer.Option("--as", help="What the text is. Default: what the file guards, or response if it guards both."),
]
PolicyOption = Annotated[str | None, typer.Option(help="Use only this policy, by the name that validate shows.")]
ExamplesOption = Annotated[Path, typer.Option(help="JSON Lines or CSV, with text and expect (allow or block).")]


def calibrate(
    config: ConfigOption,
    examples: ExamplesOption,
    output: Annotated[Path, typer.Option(help="The config to write. A calibration file goes beside it.")],
    max_false_blocks: Annotated[float, typer.Option(help="The share of harmless texts that may be blocked.")] = 0.02,
    side: SideOption = None,
    policy: PolicyOption = None,
) -> None:
    """Learn from labelled examples and write a config that is ready to serve."""
    if not 0 < max_false_blocks < 1:
        raise SemguardError("--max-false-blocks is a share above 0 and below 1: for 2%, write 0.02")

    from semguard.tuning import calibrating

    run(calibrating.calibrate(load_selection(config, side, policy), config, examples, max_false_blocks, output))


def evaluate(
    config: ConfigOption,
    examples: ExamplesOption,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML page, which quotes the examples.")] = None,
    min_caught: Annotated[float | None, typer.Option(help="Exit 1 if a smaller share is caught.")] = None,
    max_false_blocks: Annotated[float | None, typer.Option(help="Exit 1 if a larger share is blocked wrongly.")] = None,
    side: SideOption = None,
    policy: PolicyOption = None,
) -> None:
    """Measure a config on labelled examples."""
    limits = {"block": min_caught, "allow": max_false_blocks}
    if not all(limit is None or 0 <= limit <= 1 for limit in limits.values()):
        raise SemguardError("--min-caught and --max-false-blocks are shares from 0 to 1: for 80%, write 0.8")

    from semguard.tuning import evaluation, files
    from semguard.tuning.report import render

    if report:
        files.require_writable(report, config, examples)
    required = [label for label, limit in limits.items() if limit is not None]
    measured = run(evaluation.evaluate(load_selection(config, side, policy), examples, required))
    failures = list(measured.failures(min_caught, max_false_blocks))
    print("\n".join(measured.summary()), flush=True)
    if report:
        files.write_whole(
            report, render(measured, config, examples, failures), like=examples if examples.is_file() else None
        )
        print(f"\nWrote {report}", flush=True)
    for failure in failures:
        print(f"failed: {failure}", file=sys.stderr)
    if failures:
        raise typer.Exit(1)


def load_selection(config: Path, side: Side | None, policy: str | None) -> "Selection":
    from semguard.config.loader import load_config
    from semguard.tuning.selection import select_plugins
    from semguard.tuning.terminal import warn

    loaded = load_config(config)
    for warning in loaded.warnings:
        warn(warning)
    return select_plugins(loaded, side, policy)


def run(work: Coroutine[None, None, _Result]) -> _Result:
    """A crash would exit 1, which scripts read as a verdict, so every fault becomes an operator's error."""
    import asyncio

    try:
        return asyncio.run(work)
    except (SemguardError, BrokenPipeError):
        raise
    except Exception as error:
        raise SemguardError(f"the command failed with {describe(error)}") from error

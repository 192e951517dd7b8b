"""`semguard check`."""

from pathlib import Path
from typing import Annotated

import typer

from semguard.cli.options import ConfigOption
from semguard.errors import SemguardError
from semguard.guards.base import Side

SideOption = Annotated[
    Side | None,
    typer.Option("--as", help="What the text is. Default: what the file guards, or response if it guards both."),
]
PolicyOption = Annotated[str | None, typer.Option(help="Use only this policy, by the name that logs give it.")]


def check(
    config: ConfigOption,
    text: Annotated[str | None, typer.Argument(help="The text to judge, or - to read standard input.")] = None,
    side: SideOption = None,
    jsonl: Annotated[Path | None, typer.Option(help='Judge each {"id", "text"} row of this file.')] = None,
    policy: PolicyOption = None,
) -> None:
    """Judge a text and explain the verdict. Exits 0 if it is allowed, 1 if blocked, 2 on an error."""
    if (text is None) == (jsonl is None):
        raise SemguardError("give either a text to check or --jsonl FILE")

    import asyncio

    from semguard.config.loader import load_config
    from semguard.tuning.checking import check_rows, check_text
    from semguard.tuning.selection import select_plugins

    selection = select_plugins(load_config(config), side, policy)
    if jsonl is not None:
        asyncio.run(check_rows(selection, jsonl))
    elif text is not None and not asyncio.run(check_text(selection, text)):
        raise typer.Exit(1)

"""`semguard check`."""

from pathlib import Path
from typing import Annotated

import typer

from semguard.cli.options import ConfigOption
from semguard.cli.tuning import PolicyOption, SideOption, load_selection, run
from semguard.errors import SemguardError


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

    from semguard.tuning.checking import check_rows, check_text
    from semguard.tuning.examples import read_file, well_formed

    selection = load_selection(config, side, policy)
    if jsonl is not None:
        run(check_rows(selection, jsonl))
    elif text is not None and not run(
        check_text(selection, read_file(Path(text)) if text == "-" else well_formed(text))
    ):
        raise typer.Exit(1)

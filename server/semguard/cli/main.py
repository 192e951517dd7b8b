"""The `semguard` command."""

import sys

import typer

from semguard.cli.check import check
from semguard.cli.tuning import calibrate, evaluate
from semguard.cli.validate import validate
from semguard.errors import SemguardError

# Commands import what they need when they run, so that each starts quickly.
app = typer.Typer(
    help="Allow or stop LLM prompts and responses by their meaning, behind Envoy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(check)
app.command()(validate)
app.command()(calibrate)
app.command()(evaluate)


def main() -> None:
    try:
        app()
    except SemguardError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)

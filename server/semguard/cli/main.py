"""The `semguard` command."""

import sys

import typer

from semguard.cli.check import check
from semguard.cli.demo import demo
from semguard.cli.gateway import envoy_config, gateway
from semguard.cli.serve import serve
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
app.command()(demo)
app.command()(serve)
app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})(gateway)
app.command()(envoy_config)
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

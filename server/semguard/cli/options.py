"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path, typer.Option("--config", help="A decK file, Kubernetes manifest or Admin API dump.")]

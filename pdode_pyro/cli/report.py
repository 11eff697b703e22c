"""``pdode report``."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import terminal


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result that a fit wrote.")]) -> None:
    """Write report.html again from a saved result."""
    from pdode_pyro.io.outputs.lock import locked
    from pdode_pyro.io.outputs.result import write_report
    from pdode_pyro.report.page import render

    # A fit must not replace the result between reading and writing. None can where the folder above is read-only.
    replaceable = os.access(folder.resolve().parent, os.W_OK)
    with locked(folder) if replaceable else nullcontext():
        estimate = pdode.load(folder)
        with terminal.working("Drawing the report"):
            page = render(estimate)
        terminal.out.print(f"Wrote {write_report(folder, page.html)}. Open it in a browser.")
    if page.failures:
        terminal.warn(page.failures)
        raise typer.Exit(1)

"""``pdode check``."""

from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import options, terminal


def check(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The problem. It need not have counts yet.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write the lists in full.")] = None,
    counts: Annotated[Path | None, typer.Option(metavar="FILE", help="Counts to use in place of counts.csv.")] = None,
    new_counters: Annotated[int, typer.Option(metavar="N", min=0, help="Most links to suggest for a counter.")] = 10,
    start: options.Start = None,
    end: options.End = None,
    interval: options.Interval = None,
    warmup: options.Warmup = None,
    days: options.Days = None,
    exclude_dates: options.ExcludeDates = None,
    paths: options.Paths = None,
    theta: options.Theta = None,
    length_unit: options.LengthUnit = None,
    speed_unit: options.SpeedUnit = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
) -> None:
    """Validate the inputs, and say what the counters can and cannot see."""
    from pdode_pyro.cli.findings import describe_visibility
    from pdode_pyro.io.findings import CHECK_FOLDER
    from pdode_pyro.io.problem import read_supply
    from pdode_pyro.io.text import find_file

    if out is not None:
        CHECK_FOLDER.check_destination(out)
    settings = options.given_settings(context)
    with terminal.working("Reading the inputs and finding routes") as report:
        counted = counts is not None or (folder.is_dir() and find_file(folder / "counts.csv") is not None)
        problem = pdode.read_problem(folder, counts=counts, **settings) if counted else read_supply(folder, **settings)
        terminal.warn(problem.warnings)
        report("Working out what the counters see")
        visibility = pdode.check(problem, new_counters=new_counters)
        if out is not None:
            visibility.save(out)
    terminal.out.print(describe_visibility(visibility))
    terminal.out.print("--out DIR writes the lists in full." if out is None else f"The full lists are in {out}.")

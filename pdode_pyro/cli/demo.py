"""``pdode demo``."""

import time
from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import options, process, terminal


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the result.")] = Path("out/demo"),
    method: Annotated[str, typer.Option(metavar="NAME", help=options.METHODS, show_default=False)] = "svi",
) -> None:
    """Simulate the 13-node network, fit it, and compare the estimate with the truth."""
    from pdode_pyro.cli.summary import accuracy_table, describe_fit, describe_result, describe_scenario
    from pdode_pyro.io.outputs.result import RESULT_FOLDER, tables_of_fit
    from pdode_pyro.scenarios.grid13 import example

    with (
        RESULT_FOLDER.reserved(out),
        process.compiling_ahead(),
        terminal.working("Simulating the 13-node network (a first run also compiles the loader)") as report,
    ):
        scenario = example()
        RESULT_FOLDER.check_destination(out, tables_of_fit(scenario.problem))
        began = time.perf_counter()
        report("Starting the fit")
        estimate = pdode.fit(scenario.problem, method=method, progress=report)
        with terminal.showing_warnings():
            estimate.save(out)
    terminal.warn(estimate.warnings)
    terminal.out.print(describe_scenario(scenario))
    terminal.out.print(describe_fit(estimate, time.perf_counter() - began))
    terminal.out.print(accuracy_table(scenario.accuracy(estimate)))
    terminal.out.print(describe_result(out))

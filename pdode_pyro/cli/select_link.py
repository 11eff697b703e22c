"""``pdode select-link``."""

from pathlib import Path
from typing import Annotated

import typer

import pdode_pyro as pdode
from pdode_pyro.cli import terminal

SHOWN = 15


def select_link(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result that a fit wrote.")],
    link: Annotated[str, typer.Argument(metavar="LINK", help="The id of any link.")],
    by_interval: Annotated[bool, typer.Option("--by-interval", help="A row for each pair and interval.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new CSV file for the whole table.")] = None,
) -> None:
    """Say which OD pairs use a link, and how much."""
    from pdode_pyro.io.outputs.staging import new_file
    from pdode_pyro.io.tables.spreadsheet import write_csv
    from pdode_pyro.wording import plural

    table = pdode.load(folder).select_link(link, by_interval=by_interval)
    pairs = plural(len(table.drop_duplicates(["o_zone_id", "d_zone_id"])), "OD pair")
    terminal.out.print(f"On an average day, {table['flow'].sum():,.0f} vehicles of {pairs} enter link {link}.")
    if len(table):
        percent = dict.fromkeys(("share_of_link", "share_of_pair"), "{:.0%}".format)
        shown = table.head(SHOWN).to_string(index=False, float_format="{:,.1f}".format, formatters=percent, na_rep="")
        terminal.out.print(shown)
    if out is not None:
        with new_file(out) as draft:
            write_csv(table, draft)
        terminal.out.print(f"The whole table is in {out}.")
    elif len(table) > SHOWN:
        terminal.out.print(f"--out FILE writes all {len(table):,} rows.")

"""relaxbench report"""

from collections.abc import Sequence
from pathlib import Path

import click

from relaxbench.cli import arguments, output
from relaxbench.errors import InputError


@click.command("report")
@click.argument("stores", metavar="DIR...", nargs=-1, required=True, type=arguments.PATH)
@click.option(
    "--out",
    type=arguments.PATH,
    metavar="DIR",
    help="Output directory. Required for several stores.",
)
def report_command(stores: Sequence[Path], out: Path | None) -> None:
    """Rebuild a report from the complete or partial result stores in DIR."""
    from relaxbench.report.build import write_report
    from relaxbench.report.publish import list_report_outputs

    if out is None and len(stores) > 1:
        raise InputError(f"--out is required for a report on {len(stores)} stores")
    out = out or (stores[0].parent if stores[0].is_file() else stores[0])
    output.validate_command_outputs(list(list_report_outputs(out, has_results_table=True)))
    output.print_report_summary(write_report(stores, out), out)

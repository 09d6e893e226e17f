"""relaxbench history"""

from pathlib import Path

import click

from relaxbench.cli import arguments, output


@click.command("history")
@click.argument(
    "results_directory", metavar="[RESULTS]", default=".asv/results", type=arguments.PATH
)
@click.option(
    "--out",
    default="results/history",
    show_default=True,
    type=arguments.PATH,
    metavar="DIR",
    help="The output directory.",
)
def history_command(results_directory: Path, out: Path) -> None:
    """Plot asv's results by commit, and list the commits with a step change.

    RESULTS is asv's results directory, by default .asv/results.
    """
    from relaxbench.report.history import load_history
    from relaxbench.report.history_page import write_history
    from relaxbench.report.publish import list_report_outputs

    output.validate_command_outputs(list(list_report_outputs(out)))
    output.print_report_summary("\n".join(write_history(load_history(results_directory), out)), out)

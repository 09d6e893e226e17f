"""relaxbench list"""

from collections.abc import Mapping
from typing import Any

import click

from relaxbench.cli import arguments, output
from relaxbench.errors import format_error
from relaxbench.options import Option
from relaxbench.registry import list_plugins


@click.command("list")
@arguments.json_option
@arguments.create_plugin_option()
def list_command(as_json: bool) -> None:
    """List the registered entries, the programs of each solver, and unavailable solvers."""
    with output.redirect_to_stderr():
        listing = _build_listing()
    if as_json:
        output.print_json(listing)
        return
    sections = {
        "Relaxations": [
            (entry["name"], _format_summary(entry["summary"], entry["options"]))
            for entry in listing["relaxations"]
        ],
        "Solvers": [row for solver in listing["solvers"] for row in _format_solver_rows(solver)],
        "Generators": [
            (entry["name"], _format_summary(entry["summary"], entry["parameters"]))
            for entry in listing["generators"]
        ],
        "Roundings": [
            (entry["name"], _format_summary(entry["summary"], entry["options"]))
            for entry in listing["roundings"]
        ],
        "Suites": [(", ".join(listing["suites"]), "")],
        "Plug-ins": [
            (plugin["source"], f"BROKEN: {plugin['error']}" if plugin["error"] else "loaded")
            for plugin in listing["plugins"]
        ],
    }
    for title, rows in sections.items():
        if rows:
            click.echo(title)
            output.print_columns([("", *row) for row in rows])
            click.echo()


def _build_listing() -> dict[str, Any]:
    from relaxbench.instances import GENERATORS
    from relaxbench.relaxations import RELAXATIONS
    from relaxbench.rounding import ROUNDINGS
    from relaxbench.solvers import SOLVERS
    from relaxbench.suites import list_built_in_suites

    return {
        "relaxations": [
            _describe_entry(entry) | {"options": _get_defaults(entry.options)}
            for entry in RELAXATIONS
        ],
        "solvers": [_describe_solver(entry) for entry in SOLVERS],
        "generators": [
            _describe_entry(entry) | {"parameters": _get_defaults(entry.parameters)}
            for entry in GENERATORS
        ],
        "roundings": [
            _describe_entry(entry) | {"options": _get_defaults(entry.options)}
            for entry in ROUNDINGS
        ],
        "suites": list_built_in_suites(),
        "plugins": [{"source": plugin.source, "error": plugin.error} for plugin in list_plugins()],
    }


def _describe_entry(entry: Any) -> dict[str, Any]:
    return {"name": entry.name, "summary": entry.summary}


def _get_defaults(options: Mapping[str, Option]) -> dict[str, Any]:
    return {name: option.default for name, option in options.items()}


def _describe_solver(solver: Any) -> dict[str, Any]:
    from relaxbench.pipeline.relax import list_programs

    objectives_by_relaxation: dict[str, list[str]] = {}
    try:
        for program in filter(solver.is_supported, list_programs()):
            objectives_by_relaxation.setdefault(program.relaxation.name, []).append(
                program.objective_label
            )
        reason = solver.unavailable()
    except Exception as error:  # an error in one plug-in must not hide the other solvers
        reason = format_error(error)
    return _describe_entry(solver) | {
        "takes": objectives_by_relaxation,
        "options": _get_defaults(solver.options),
        "unavailable": reason,
    }


def _format_solver_rows(solver: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = [f"CANNOT RUN HERE: {solver['unavailable']}"] if solver["unavailable"] else []
    relaxations_by_objectives: dict[str, list[str]] = {}
    for relaxation, objectives in solver["takes"].items():
        relaxations_by_objectives.setdefault(", ".join(objectives), []).append(relaxation)
    lines += [
        f"{objectives}: {', '.join(names)}"
        for objectives, names in relaxations_by_objectives.items()
    ]
    header_row = (solver["name"], _format_summary(solver["summary"], solver["options"]))
    return [header_row, *(("", f"  {line}") for line in lines)]


def _format_summary(summary: str, options: Mapping[str, Any]) -> str:
    return f"{summary} [{', '.join(options)}]" if options else summary

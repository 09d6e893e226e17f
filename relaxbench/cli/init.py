"""relaxbench init"""

import shlex
from importlib.util import find_spec
from pathlib import Path

import click

from relaxbench.cli import arguments

_PACKAGE_BY_MODULE = {"pytest": "pytest", "pytest_benchmark": "pytest-benchmark", "asv": "asv"}


@click.command("init")
@click.argument("directory", metavar="DIR", type=arguments.PATH)
def init_command(directory: Path) -> None:
    """Create a project in DIR: a plug-in, a suite, tests and benchmarks.

    If DIR is outside a git repository, a repository with an initial commit is created, because asv
    measures commits.
    """
    from relaxbench.starter import create_project

    project = create_project(directory)
    missing_packages = [
        package for module, package in _PACKAGE_BY_MODULE.items() if find_spec(module) is None
    ]
    next_commands = [shlex.join(["cd", str(directory)])]
    next_commands += [f"pip install {' '.join(missing_packages)}"] * bool(missing_packages)
    next_commands += [
        "relaxbench run race.toml --plugin plugin.py",
        "pytest --benchmark",
        "asv run",
    ]
    click.echo(f"Wrote {', '.join(project.files)}.")
    if not project.is_committed:
        click.echo("Commit them with git before `asv run`, which measures commits.")
    click.echo("\n  ".join(["Next:", *next_commands]))

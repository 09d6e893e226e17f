"""The provenance of a row: the versions of the code and its libraries, and the machine."""

import hashlib
import json
import os
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from relaxbench import version
from relaxbench.instances import GENERATORS
from relaxbench.pipeline.method import Method
from relaxbench.registry import Registry
from relaxbench.relaxations import RELAXATIONS
from relaxbench.rounding import ROUNDINGS
from relaxbench.solvers import SOLVERS

_PACKAGE_DIRECTORY = Path(__file__).resolve().parent.parent
_CORE_PACKAGES = ("numpy", "scipy", "numba")


def get_versions(method: Method, generator: str | None) -> dict[str, str | None]:
    """Return every version that is part of the key of a cell with `method` and `generator`."""
    return {"relaxbench": version.get_code_version(), **get_dependency_versions(method, generator)}


def get_dependency_versions(method: Method, generator: str | None) -> dict[str, str | None]:
    """Return the versions of the libraries and plug-ins that `method` and `generator` use."""
    versions: dict[str, str | None] = {}
    solver, relaxation, rounding = map(method.choices.get, ("solver", "relaxation", "rounding"))
    packages = [*_CORE_PACKAGES, *ROUNDINGS[str(rounding)].packages]
    if solver:
        packages += SOLVERS[solver].packages
        if SOLVERS[solver].version:
            versions[f"solver {solver}"] = SOLVERS[solver].version
    if method.columns["cluster"]:  # the search also runs the simplex method
        packages += SOLVERS["highs"].packages
    if relaxation and RELAXATIONS[relaxation].constraints:
        packages.append("cvxpy")
    if generator:
        packages += GENERATORS[generator].packages
    versions |= {package: get_package_version(package) for package in packages}
    entries: list[tuple[Registry[Any], str | None]] = [
        (SOLVERS, solver),
        (RELAXATIONS, relaxation),
        (ROUNDINGS, rounding),
        (GENERATORS, generator),
    ]
    for registry, name in entries:
        if name and (plugin := registry.get_plugin(name)):
            versions[f"plug-in {name}"] = plugin.version
    return versions


@cache
def get_package_version(name: str) -> str | None:
    """Return the version of the distribution `name`, or None if it is not installed."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


@cache
def get_commit() -> str | None:
    """Return the git commit of this checkout or installation, or None if it is unknown."""
    with suppress(OSError, subprocess.SubprocessError, metadata.PackageNotFoundError, KeyError):
        if (_PACKAGE_DIRECTORY.parent / ".git").exists():
            command = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            process = subprocess.run(
                command, cwd=_PACKAGE_DIRECTORY, capture_output=True, text=True, check=True
            )
            return process.stdout.strip()
        origin = metadata.distribution("relaxbench").read_text("direct_url.json")
        return json.loads(origin or "{}")["vcs_info"]["commit_id"][:12]
    return None


@cache
def describe_machine() -> str:
    """Return the processor, memory, platform and a hash of the host name, in one line."""
    import psutil

    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    host = hashlib.sha256(platform.node().encode()).hexdigest()[:6]
    return f"{processor}, {os.cpu_count()} cores, {memory}, {system}, host {host}"

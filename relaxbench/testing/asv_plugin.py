"""A plug-in for asv: it describes the machine without a prompt, and adds a type of environment.

An environment of the type "relaxbench" installs nothing. It checks out each commit, and runs the
benchmarks with the Python and the packages that asv itself runs with. So it works wherever
relaxbench came from, and without a network.
"""

import os
import sys
from pathlib import Path
from typing import Any

from asv import util
from asv.environment import Environment
from asv.machine import Machine, MachineCollection

from relaxbench import __version__


def setup() -> None:
    """Save asv's default description of this machine if none is stored. asv calls this hook."""
    name = Machine.get_unique_machine_name()
    try:
        MachineCollection.load(name)
    except util.UserError:
        MachineCollection.save(name, Machine.get_defaults())


class CheckoutEnvironment(Environment):
    """An environment whose name includes relaxbench's version, for one series per version."""

    tool_name = "relaxbench"
    matches_python_fallback = False

    def __init__(self, conf: Any, python: str, requirements: Any, variables: Any) -> None:
        self._requirements = requirements  # the base constructor reads this before setting it
        super().__init__(conf, python, requirements, variables)
        self._build_command = conf.build_command or []
        self._install_command = conf.install_command or []
        self._uninstall_command = conf.uninstall_command or []

    @property
    def name(self) -> str:
        return f"relaxbench{__version__}-py{self.python}"

    def check_presence(self) -> bool:
        return Path(self._path).is_dir()

    def _setup(self) -> None:
        Path(self._path).mkdir(parents=True, exist_ok=True)

    def find_executable(self, executable: str) -> str:
        return sys.executable if executable == "python" else util.which(executable)

    def run(self, args: list[str], **options: Any) -> Any:
        checkout = str(Path(self._build_root, self._repo_subdir or ""))
        variables = {**options.pop("env", os.environ), "RELAXBENCH_CHECKOUT": checkout}
        if "PYTHONPATH" in variables:  # asv unsets PYTHONPATH, which relaxbench may require
            variables.setdefault("ASV_PYTHONPATH", variables["PYTHONPATH"])
        return self.run_executable("python", args, env=variables, **options)

"""Export what a script or notebook has registered as plug-in files, for a sweep's workers."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from relaxbench.errors import format_error
from relaxbench.instances import GENERATORS
from relaxbench.registry import Registry, identify_plugin_file
from relaxbench.relaxations import RELAXATIONS
from relaxbench.rounding import ROUNDINGS
from relaxbench.solvers import SOLVERS

_REGISTRIES: tuple[Registry[Any], ...] = (RELAXATIONS, SOLVERS, ROUNDINGS, GENERATORS)
# Unpickling imports the modules that define the entry, which may call `register` again.
_PLUGIN_TEMPLATE = """\
# The entry's modules have the digests {digests}.
import pickle
from relaxbench.plugins import register
from relaxbench.registry import suppress_registration

with suppress_registration():
    entry = pickle.loads({pickled!r})
register(entry)
"""

_log = logging.getLogger("relaxbench")


@contextmanager
def export_registered_entries() -> Iterator[tuple[str, ...]]:
    """Yield the paths of temporary plug-in files, one per directly registered entry.

    The key of a cell includes the digest of each such file that the cell uses.
    """
    with ExitStack() as stack:
        paths = []
        for registry in _REGISTRIES:
            for name, entry in registry.get_direct_entries().items():
                if source := _build_plugin_source(entry, f"the {registry.kind} {name!r}"):
                    directory = stack.enter_context(TemporaryDirectory(prefix="relaxbench-"))
                    path = Path(directory, "registered.py")
                    path.write_bytes(source)
                    stack.enter_context(
                        registry.attribute_to_plugin(name, identify_plugin_file(path, source))
                    )
                    paths.append(str(path))
        yield tuple(paths)


def _build_plugin_source(entry: object, description: str) -> bytes | None:
    """Return the source of a plug-in that registers `entry`, or None if pickling fails.

    A failure is logged with `description`, and affects only the cells that use `entry`.
    """
    import cloudpickle

    try:
        digests, pickled = _list_module_digests(entry), cloudpickle.dumps(entry)
        return _PLUGIN_TEMPLATE.format(digests=digests, pickled=pickled).encode()
    except Exception as error:
        _log.warning(
            f"cannot pickle {description} ({format_error(error)}); register it in a plug-in file"
        )
        return None


def _list_module_digests(entry: object) -> list[str]:
    """Return digests of the modules of `entry`'s functions, which are pickled by name only."""
    module_names = {
        getattr(attribute, "__module__", None)
        for attribute in vars(entry).values()
        if callable(attribute)
    }
    modules = (sys.modules.get(name) for name in module_names if name and name != "__main__")
    paths = [Path(file) for module in modules if (file := getattr(module, "__file__", None))]
    return sorted(
        identify_plugin_file(path, path.read_bytes()).version for path in paths if path.is_file()
    )

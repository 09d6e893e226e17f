"""Format an option in an error message in the syntax of the interface that the user called."""

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto


class OptionSyntax(Enum):
    """The interface in which options are given."""

    PYTHON = auto()
    COMMAND_LINE = auto()
    SUITE = auto()


_current_syntax = ContextVar("option_syntax", default=OptionSyntax.PYTHON)


@contextmanager
def use_syntax(syntax: OptionSyntax) -> Iterator[None]:
    """Set the syntax of `format_option` to `syntax` within the block."""
    token = _current_syntax.set(syntax)
    try:
        yield
    finally:
        _current_syntax.reset(token)


def get_current_syntax() -> OptionSyntax:
    """Return the syntax of the innermost `use_syntax` block, or PYTHON outside of any."""
    return _current_syntax.get()


def format_option(name: str, value: str | bool | list[str] | None = None) -> str:
    """Return the option `name` with `value`: `--kind graph`, `kind="graph"` or `kind = "graph"`.

    If `value` is None, return only the flag or keyword.
    """
    syntax = get_current_syntax()
    if syntax is OptionSyntax.COMMAND_LINE:
        flag = "--" + name.replace("_", "-")
        if value is None or value is True:
            return flag
        if value is False:
            return f"--no-{flag[2:]}"
        return f"{flag} {shlex.quote(','.join(value) if isinstance(value, list) else str(value))}"
    if value is None:
        return name
    literal = json.dumps(value, ensure_ascii=False)
    if syntax is OptionSyntax.SUITE:
        return f"{name} = {literal}"
    return f"{name}={value if isinstance(value, bool) else literal}"

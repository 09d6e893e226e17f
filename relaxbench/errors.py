"""The exception hierarchy. Each message is a single line that can be shown to a user."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class RelaxbenchError(Exception):
    """Base class of every exception that relaxbench raises deliberately."""


class InputError(RelaxbenchError, ValueError):
    """A file, matrix, name or option is invalid. The command line exits with status 2."""


class UnavailableError(InputError):
    """An optional package is missing. In a sweep, the cell is skipped."""


class CertificateError(RelaxbenchError):
    """A certificate does not prove its claims. The command line exits with status 1."""


class DamagedCertificateError(InputError, CertificateError):
    """A file cannot be parsed as a certificate. The command line exits with status 2."""


class UncertifiableError(RelaxbenchError):
    """A relaxation is solvable, but the checker cannot verify its bounds."""


class SolverError(RelaxbenchError):
    """A solver returned no usable solution. The harness reports the status `failed`."""


def build_unknown_name_error(kind: str, name: object, valid_names: Iterable[str]) -> InputError:
    """Return the error for a `name` of this `kind` that is not in `valid_names`.

    The message suggests the closest valid names, or lists all of them if none is close.
    """
    names = list(valid_names)
    if suggestions := get_close_matches(str(name), names, n=3, cutoff=0.5):
        return InputError(f"unknown {kind} {name!r}; did you mean {' or '.join(suggestions)}?")
    return InputError(f"unknown {kind} {name!r}; known: {', '.join(names) or 'none'}")


def format_missing_extra(extra: str, package: str) -> str:
    """Return the message that `package` is missing, with the command that installs `extra`."""
    return (
        f"the package {package} is not installed; "
        f"run `pip install '.[{extra}]'` in the relaxbench checkout, or `pip install {package}`"
    )


def format_error(error: BaseException) -> str:
    """Return the message of `error` as one line, after its type unless it is a RelaxbenchError."""
    message = " ".join(str(error).split())
    if isinstance(error, RelaxbenchError):
        return message
    return f"{type(error).__name__}: {message}" if message else type(error).__name__


@contextmanager
def prefix_errors(location: object) -> Iterator[None]:
    """Prefix `location` to the message of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{location}: {error}") from None


@contextmanager
def convert_read_errors(format_name: str) -> Iterator[None]:
    """Convert any exception of a library that parses a `format_name` file into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RelaxbenchError:
        raise
    except Exception as error:
        raise InputError(f"not a readable {format_name} ({format_error(error)[:160]})") from None

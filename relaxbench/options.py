"""Typed options of solvers, generators and roundings, given as text or as Python values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from relaxbench.errors import InputError, build_unknown_name_error

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TYPE_NAMES = {bool: "true or false", int: "an integer", float: "a number", str: "a string"}


@dataclass(frozen=True)
class Option:
    """The declaration of an option: its type (bool, int, float or str), default and range."""

    type: type
    default: Any = None
    minimum: float = -math.inf
    maximum: float = math.inf
    choices: tuple[str, ...] = ()

    def parse_value(self, name: str, raw_value: object) -> Any:
        """Return `raw_value` converted to the type, or raise an InputError that cites `name`."""
        try:
            value = self._convert_value(raw_value)
        except ValueError, KeyError, OverflowError:
            type_name = _TYPE_NAMES[self.type]
            raise InputError(f"{name} must be {type_name}, not {raw_value!r}") from None
        if self.choices and value not in self.choices:
            raise build_unknown_name_error(name, value, self.choices)
        if self.type in (int, float):
            if value < self.minimum:
                raise InputError(f"{name} must be at least {self.minimum:g}, not {raw_value}")
            if value > self.maximum:
                raise InputError(f"{name} must be at most {self.maximum:g}, not {raw_value}")
        return value

    def _convert_value(self, raw_value: Any) -> Any:
        if self.type is bool:
            return _BOOLEANS[str(raw_value).lower()]
        if isinstance(raw_value, bool) or not isinstance(raw_value, str | Real):
            raise ValueError
        if self.type is str:
            return str(raw_value)
        if self.type is int:
            if isinstance(raw_value, str | Integral):
                return int(raw_value)
            raise ValueError
        value = _parse_number(raw_value) if isinstance(raw_value, str) else float(raw_value)
        if not math.isfinite(value):
            raise ValueError
        return value


def _parse_number(text: str) -> float:
    """Return the value of `text`, which is a decimal or a fraction such as 2/9."""
    numerator, slash, denominator = text.partition("/")
    if slash and float(denominator) == 0:
        raise ValueError
    return float(numerator) / float(denominator) if slash else float(text)


SEED = Option(int, 0, minimum=0, maximum=2**63 - 1)


def read_options(
    declarations: Mapping[str, Option], raw_values: Mapping[str, object], kind: str
) -> dict[str, Any]:
    """Return `raw_values`, validated against `declarations`, converted and sorted by name.

    `kind` describes the options in the error for an undeclared name, as in "admm option".
    """
    for name in raw_values:
        if name not in declarations:
            raise build_unknown_name_error(kind, name, declarations)
    return {
        name: declarations[name].parse_value(name, raw_values[name]) for name in sorted(raw_values)
    }


def fill_defaults(declarations: Mapping[str, Option], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a value for each of `declarations`: its entry in `values`, or else its default."""
    return {name: values.get(name, option.default) for name, option in declarations.items()}


def split_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Parse `assignments` such as ["a=1", "b=2"] into a mapping from names to text."""
    values: dict[str, str] = {}
    for assignment in assignments:
        name, separator, value = (part.strip() for part in assignment.partition("="))
        if not separator or not name:
            raise InputError(f"expected KEY=VALUE, not {assignment!r}")
        if name in values:
            raise InputError(f"duplicate key {name!r}; specify each key once")
        values[name] = value
    return values

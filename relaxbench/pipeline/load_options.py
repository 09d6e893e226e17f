"""Explain how to pass an option of `load` that was given to a function that only calls `load`."""

import inspect
import json
import os
from collections.abc import Callable
from functools import wraps

import numpy as np

from relaxbench.errors import InputError
from relaxbench.instances.load import load

_MAX_LITERAL_LENGTH = 200


def reject_load_options[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate `function` so that a keyword that only `load` accepts raises an InputError.

    The message shows the equivalent call through `load`. The first parameter must be `data`.
    """
    parameters = list(inspect.signature(function).parameters)
    load_keywords = set(inspect.signature(load).parameters) - {"source", *parameters}

    @wraps(function)
    def call_function(*args: P.args, **kwargs: P.kwargs) -> R:
        if not (load_option_names := [name for name in kwargs if name in load_keywords]):
            return function(*args, **kwargs)
        keywords = {name: f"{name}={_format_value(name, value)}" for name, value in kwargs.items()}
        keywords.pop("data", None)
        source = _format_value("data", args[0] if args else kwargs.get("data"), is_source=True)
        load_call = f"relaxbench.load({', '.join([source, *map(keywords.pop, load_option_names)])})"
        positional_arguments = map(_format_value, parameters[1:], args[1:], strict=False)
        arguments = ", ".join([load_call, *positional_arguments, *keywords.values()])
        raise InputError(
            f"{function.__name__} does not accept {', '.join(load_option_names)}; "
            f"pass input options to load: relaxbench.{function.__name__}({arguments})"
        )

    return call_function


def _format_value(name: str, value: object, is_source: bool = False) -> str:
    """Return `value` as a short Python literal, or else the parameter's `name` as a placeholder.

    If `is_source`, only a path or a generator spec is formatted as a literal.
    """
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, np.generic):
        value = value.item()
    if is_source or not _is_literal(value) or len(repr(value)) > _MAX_LITERAL_LENGTH:
        return name
    return repr(value)


def _is_literal(value: object) -> bool:
    if isinstance(value, dict):
        return all(map(_is_literal, value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_literal, value))
    return value is None or type(value) in (bool, int, float, str, range)

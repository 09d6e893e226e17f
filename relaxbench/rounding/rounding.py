"""The interface of a rounding method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from relaxbench.model.arrays import Labels
from relaxbench.options import Option


@dataclass(frozen=True)
class Rounding:
    """A rounding method. `apply(matrix, affinity, rng, **options)` returns one label for each node.

    `matrix` is K̂, or A for a baseline. Neither argument may be modified. `unavailable` returns why
    the rounding is unavailable, or None.

    A built-in baseline that needs no dense matrix also has `on_graph(graph, rng, **options)`. A
    built-in rounding for the ratio objectives has `on_ratio(ratio, relaxed_matrix, rng)`, which
    has no options and returns at most k clusters. For a baseline, `relaxed_matrix` is None.
    """

    name: str
    summary: str
    apply: Callable[..., Labels]
    options: Mapping[str, Option] = field(default_factory=dict)
    packages: tuple[str, ...] = ()
    on_graph: Callable[..., Labels] | None = None
    unavailable: Callable[[], str | None] = lambda: None
    on_ratio: Callable[..., Labels] | None = None

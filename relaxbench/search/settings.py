"""The parameters of a search."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

from relaxbench.execution.pool import LocalPool, WorkerPool

# The relative gap at which a search on arbitrary floats switches to a perturbation proof.
FLOAT_GAP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class BaseTuning:
    """The constants that every search has. Each objective adds more in a subclass.

    They affect speed, and never whether a result is correct. They are sent to workers.
    """

    observer_interval_seconds: float = 0.1
    # Node selection is best first, until the open nodes reach this count or contain this many
    # matrix entries together. It is then depth first, which bounds their number.
    max_open_nodes: int = 400
    max_open_entries: int = 4_000_000
    max_tree_bytes_in_memory: int = 2**23  # a larger tree moves to a temporary file


@dataclass(frozen=True, eq=False)
class SearchSettings[Tuning: BaseTuning = Any]:
    """The requested parameters of a search.

    Attributes
    ----------
    gap
        The relative gap at which the search stops.
    branching
        Whether the search may branch.
    pool
        The workers that execute the tasks and tree nodes.
    ties
        Whether the search continues after a proof, to find the pairs on which optima differ.
    tol
        The relative gap at which a bound on arbitrary floats counts as closed.
    """

    gap: float = 0.0
    branching: bool = True
    seed: int = 0
    tuning: Tuning = cast(Any, BaseTuning())  # noqa: RUF009 (it is immutable)
    pool: WorkerPool = field(default_factory=lambda: LocalPool(0))
    ties: bool = False
    tol: float = FLOAT_GAP_TOLERANCE

    def apply_default_tuning[TargetTuning: BaseTuning](
        self, tuning_type: type[TargetTuning]
    ) -> SearchSettings[TargetTuning]:
        """Return a copy whose `tuning` is `tuning_type()`, unless it already has that type."""
        tuning = self.tuning if isinstance(self.tuning, tuning_type) else tuning_type()
        return replace(cast(Any, self), tuning=tuning)

    def detach_pool(self) -> SearchSettings[Tuning]:
        """Return a copy whose `pool` has no workers, for a task in a worker process."""
        return replace(self, pool=LocalPool(0))

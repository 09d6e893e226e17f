"""Run a search until its gap is closed or its time limit is reached, and certify the result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from relaxbench.clock import Clock
from relaxbench.execution.interrupts import ignore_stop_signals
from relaxbench.model.arrays import Labels
from relaxbench.model.certificate import Certificate
from relaxbench.model.gap import GapRule
from relaxbench.model.instance import Instance
from relaxbench.prover.certificates import CheckedCertificate
from relaxbench.search.proof_tree_store import DiskFullError
from relaxbench.search.scheduler import ComponentScheduler, Progress
from relaxbench.search.settings import FLOAT_GAP_TOLERANCE, BaseTuning, SearchSettings


class TerminationReason(Enum):
    """Why a search has stopped."""

    PROVED = auto()
    WITHIN_GAP = auto()
    WITHIN_FLOAT_TOLERANCE = auto()
    STALLED = auto()
    TIME_LIMIT = auto()
    DISK_FULL = auto()
    INTERRUPTED = auto()
    FAILED = auto()


class Search[Tuning: BaseTuning = Any](ABC):
    """The search on one instance. It has a clustering and a proof after every time slice.

    An objective supplies the `scheduler` with its components, and assembles their certificate.
    `failure` is the exception that terminated the bound computation, or None.
    """

    def __init__(
        self,
        instance: Instance,
        scheduler: ComponentScheduler,
        settings: SearchSettings[Tuning],
        clock: Clock,
    ) -> None:
        self.failure: Exception | None = None
        self._instance = instance
        self._scheduler = scheduler
        self._settings = settings
        self._clock = clock
        self._resumed_certificate: Certificate | None = None

    def run_search(
        self,
        start: Labels | None = None,
        resume: Certificate | None = None,
        observer: Callable[[Search], None] | None = None,
    ) -> tuple[CheckedCertificate, TerminationReason]:
        """Run the search, and return the checked certificate with the termination reason.

        `start` must satisfy the constraints, and `resume` must have been checked. `observer` is
        called periodically between time slices. A KeyboardInterrupt ends the search, and later
        signals are deferred. A solver error also ends the search. The incumbent is preserved.
        """
        self._resumed_certificate = resume
        known_clusterings = (start, resume.labels if resume else None)
        try:
            self._initialize_components(
                [labels for labels in known_clusterings if labels is not None]
            )
            reason = self._run_search_loop(observer)
            ignore_stop_signals()
        except KeyboardInterrupt:
            reason = TerminationReason.INTERRUPTED
        except DiskFullError:
            reason = TerminationReason.DISK_FULL
        ignore_stop_signals()
        try:
            certificate = self.certify_incumbent()
        except Exception as error:
            self.failure, reason = self.failure or error, TerminationReason.FAILED
            certificate = self._certify_without_solver()
        return certificate, self._classify_closed_gap(certificate) or reason

    def compute_progress(self) -> Progress:
        """Return the incumbent's cost, the bound, and the iteration and tree node counts."""
        return self._scheduler.compute_progress()

    @property
    def seconds_to_certify(self) -> float:
        """The estimated duration of `certify_incumbent`, in seconds."""
        return self._scheduler.seconds_to_certify

    @abstractmethod
    def certify_incumbent(self) -> CheckedCertificate:
        """Certify the incumbent. The bound is never below that of a resumed certificate."""

    @abstractmethod
    def describe_stall(self) -> str:
        """Return the reason for termination with an open gap before the time limit."""

    def describe_missing_bound(self) -> str | None:
        """Return the reason why part of the instance has no bound, or None."""
        return None

    def describe_unresolved_ties(self) -> str:
        """Return the message for undetermined ties after a proof with `settings.ties`."""
        return "the tied pairs are undetermined"

    @abstractmethod
    def _initialize_components(self, known_clusterings: Sequence[Labels]) -> None:
        """Initialize the components from `known_clusterings` and the resumed proof."""

    @abstractmethod
    def _certify_without_solver(self) -> CheckedCertificate:
        """Certify the incumbent without the state of any solver, which may be corrupt."""

    def _run_slices(self) -> Iterator[None]:
        """Yield before each time slice, until all tasks have ended."""
        return self._scheduler.run_slices()

    @property
    def _is_provable(self) -> bool:
        """Whether the target gap is 0 instead of `FLOAT_GAP_TOLERANCE`."""
        return True

    def _run_search_loop(self, observer: Callable[[Search], None] | None) -> TerminationReason:
        clock, next_observer_seconds = self._clock, 0.0
        try:
            for _ in self._run_slices():
                if clock.remaining <= self.seconds_to_certify:
                    return TerminationReason.TIME_LIMIT
                if observer and clock.elapsed >= next_observer_seconds:
                    observer(self)
                    interval = self._settings.tuning.observer_interval_seconds
                    next_observer_seconds = clock.elapsed + interval
        except DiskFullError:
            raise
        except Exception as error:
            self.failure = error
            return TerminationReason.FAILED
        return TerminationReason.STALLED if clock.remaining > 0 else TerminationReason.TIME_LIMIT

    def _is_proof_complete(self, certificate: CheckedCertificate) -> bool:
        """Return whether `certificate` proves optimality, and all ties if `settings.ties`."""
        result = certificate.check_result
        has_complete_ties = bool(result.ties and result.ties.is_complete)
        return result.proved_optimal and (has_complete_ties or not self._settings.ties)

    def _classify_closed_gap(self, certificate: CheckedCertificate) -> TerminationReason | None:
        """Return the `TerminationReason` if the gap of `certificate` is closed, or else None."""
        result = certificate.check_result
        if result.proved_optimal:
            return TerminationReason.PROVED if self._is_proof_complete(certificate) else None
        assert result.cost_bound is not None
        offset = self._instance.compute_zero_score_cost(np.arange(self._instance.n))
        if GapRule(self._settings.gap, offset=offset).is_closed(result.cost, result.cost_bound):
            return TerminationReason.WITHIN_GAP
        float_rule = GapRule(FLOAT_GAP_TOLERANCE, offset=offset)
        is_float_tolerance_applied = not (self._is_provable or self._settings.ties)
        if is_float_tolerance_applied and float_rule.is_closed(result.cost, result.cost_bound):
            return TerminationReason.WITHIN_FLOAT_TOLERANCE
        return None

"""Observers of the search of `cluster`: a progress line, and periodic checkpoints."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxbench.cli import output
from relaxbench.errors import InputError

if TYPE_CHECKING:
    from relaxbench.model.instance import Instance

_MAX_PRINTED_NODE_ESTIMATE = 1e9
_FIRST_LOG_SECONDS, _MAX_LOG_INTERVAL_SECONDS = 0.2, 10.0
_FIRST_CHECKPOINT_SECONDS = 5.0
# Less than 60 s, because a checkpoint is delayed until the end of the search's time slice.
_MAX_CHECKPOINT_INTERVAL_SECONDS = 30.0
_MAX_CHECKPOINT_TIME_FRACTION = 0.05


class ProgressLine:
    """Shows the score and the bound: in a tqdm line on a terminal, and otherwise in a log."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._start_time: float | None = None
        self._next_log_seconds = _FIRST_LOG_SECONDS
        self._progress_bar: Any = None

    def show_progress(self, search: Any) -> None:
        """Show the state of `search`. Log lines are spaced at doubling intervals."""
        self._start_time = self._start_time or time.monotonic()
        elapsed_seconds = time.monotonic() - self._start_time
        text = f"{elapsed_seconds:5.1f} s  {self._format_progress(search.compute_progress())}"
        if self._progress_bar is not None:
            self._progress_bar.set_description_str(text)
        elif sys.stderr.isatty():
            from tqdm import tqdm

            self._progress_bar = tqdm(
                desc=text, bar_format="{desc}", leave=False, dynamic_ncols=True
            )
        elif elapsed_seconds >= self._next_log_seconds:
            output.print_notice(text)
            self._next_log_seconds = elapsed_seconds + min(
                elapsed_seconds, _MAX_LOG_INTERVAL_SECONDS
            )

    def close(self) -> None:
        """Close the progress bar, which clears its terminal line."""
        if self._progress_bar is not None:
            self._progress_bar.close()

    def _format_progress(self, progress: Any) -> str:
        score, bound = map(self._instance.convert_to_score, (progress.cost, progress.bound))
        text = (
            f"{self._instance.measure} {score:.8g}, bound about {bound:.7g}, "
            f"difference {abs(score - bound):.4g}"
        )
        if progress.remaining_node_estimate is None:
            return text
        node_estimate = float(f"{progress.remaining_node_estimate:.1g}")
        is_estimate_printed = node_estimate < _MAX_PRINTED_NODE_ESTIMATE
        remaining_text = f"about {node_estimate:,.0f}" if is_estimate_printed else "very many"
        return f"{text}, {progress.tree_node_count:,} nodes, {remaining_text} remaining"


class CheckpointWriter:
    """Saves the current certificate and its labels, so that a killed run loses little work.

    The interval doubles up to a maximum. It is longer if saving would otherwise exceed
    _MAX_CHECKPOINT_TIME_FRACTION of the time. `save_seconds` is a first estimate of one save.
    """

    def __init__(
        self,
        instance: Instance,
        certificate_path: Path | None,
        labels_path: Path | None,
        save_seconds: float,
    ) -> None:
        from relaxbench.io.output_guard import is_special_file

        self._instance = instance
        # A pipe or a device would receive all checkpoints, concatenated.
        self._certificate_path, self._labels_path = (
            None if path is None or is_special_file(path) else path
            for path in (certificate_path, labels_path)
        )
        self._last_save_time = time.monotonic()
        self._interval_seconds, self._save_seconds = _FIRST_CHECKPOINT_SECONDS, save_seconds
        self._has_warned = False

    def save_if_due(self, search: Any) -> None:
        """Save a checkpoint of `search` if `_interval_seconds` have elapsed since the last.

        The first failure prints a notice. Failures do not stop `search`.
        """
        start_time = time.monotonic()
        elapsed_seconds = start_time - self._last_save_time
        if self._certificate_path is None or elapsed_seconds < self._interval_seconds:
            return
        expected_seconds = max(self._save_seconds, search.seconds_to_certify)
        if expected_seconds > _MAX_CHECKPOINT_TIME_FRACTION * elapsed_seconds:
            return
        try:
            reason = self._save_checkpoint(
                search.certify_incumbent().certificate, self._certificate_path
            )
        except InputError as error:
            reason = str(error)
        if reason and not self._has_warned:
            output.print_notice(f"no checkpoint was saved: {reason}")
            self._has_warned = True
        self._last_save_time = time.monotonic()
        self._interval_seconds = min(2 * self._interval_seconds, _MAX_CHECKPOINT_INTERVAL_SECONDS)
        self._save_seconds = self._last_save_time - start_time

    def _save_checkpoint(self, certificate: Any, path: Path) -> str | None:
        """Save `certificate` to `path`, save its labels, and return None.

        If `path` contains a stronger certificate, write nothing and return a notice.
        """
        from relaxbench.io.writing import write_labels
        from relaxbench.pipeline.certificate_saving import update_certificate_file

        notice = update_certificate_file(certificate, path, self._instance)
        if self._labels_path and notice is None:
            write_labels(self._labels_path, self._instance.nodes, certificate.labels)
        return notice

"""Confidence intervals and the geometric mean. The confidence level is 95% throughout."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

SIGNIFICANCE_LEVEL = 0.05
# A standard deviation below this fraction of the mean is round-off.
_MIN_DEVIATION = 1e-12


def compute_wilson_interval(success_count: Any, trial_count: Any) -> Any:
    """Return the Wilson interval (low, high) of `success_count` / `trial_count`, elementwise."""
    test = stats.binomtest(np.asarray(success_count, int), np.asarray(trial_count, int))
    return test.proportion_ci(1 - SIGNIFICANCE_LEVEL, method="wilson")


def format_rate(flags: pd.Series) -> str | None:
    """Return the rate of true `flags` with its interval, as in "40% (22-61)".

    Missing flags are ignored. The result is None if all are missing. One flag has no interval.
    """
    flags = flags.dropna().astype(bool)
    if flags.empty:
        return None
    if len(flags) == 1:
        return f"{flags.mean():.0%}"
    low, high = compute_wilson_interval(flags.sum(), len(flags))
    return f"{flags.mean():.0%} ({100 * low:.0f}-{100 * high:.0f})"


def compute_group_means(values: pd.Series, keys: Any, is_rate: bool = False) -> pd.DataFrame:
    """Group `values` by `keys`, and return the `count`, `mean`, `low` and `high` of each group.

    The interval is Wilson's if `is_rate`, and otherwise Student's. `low` and `high` are NaN for
    a single value, and for a Student interval of equal values. Groups without a value are dropped.
    """
    aggregates = values.astype(float).groupby(keys, sort=False).agg(["count", "mean", "std", "sum"])
    aggregates = aggregates[aggregates["count"] > 0]
    sample_count, mean = aggregates["count"], aggregates["mean"]
    if is_rate and len(aggregates):
        low, high = compute_wilson_interval(aggregates["sum"], sample_count)
    else:
        quantile = stats.t.ppf(1 - SIGNIFICANCE_LEVEL / 2, sample_count - 1)
        half_width = (
            quantile
            * aggregates["std"].where(aggregates["std"] > _MIN_DEVIATION * mean.abs())
            / np.sqrt(sample_count)
        )
        low, high = mean - half_width, mean + half_width
    intervals = pd.DataFrame({"low": low, "high": high}, aggregates.index).where(sample_count > 1)
    return pd.concat([aggregates[["count", "mean"]], intervals], axis=1)


def compute_geometric_mean(values: Any, shift: float = 0.0) -> float:
    """Return the shifted geometric mean exp(mean(log(values + shift))) − shift."""
    return float(np.exp(np.log(np.asarray(values, dtype=float) + shift).mean()) - shift)

"""What a fit's values can support."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Moments, Peak
from .._io.plan import Plan
from .columns import usable

RELIABLE = 0.5  # true variance explained, below which single values mostly reflect noise


def spread_and_reliability(values: Array, posterior: Moments, used: Array) -> tuple[float, float]:
    """Give the true SD over trials, and the squared correlation of ``values`` with the truth."""
    (variance, covariance), (_, seen) = np.cov(values[used], posterior.mean[used])
    true = seen + posterior.variance[used].mean()
    return np.sqrt(true), max(covariance, 0) ** 2 / max(variance * true, 1e-300)


def summarise(
    name: str, table: pd.DataFrame, peak: Peak | None, level: float, factor: float
) -> dict[str, Any]:
    """Describe one component; ``factor`` brings the amplitudes of ``peak`` to display units."""
    quality = table[f"{name}_quality"]
    used = usable(table, name)
    row = {key: table[f"{name}_{key}"].iloc[0] for key in ("channel", "unit")}
    row |= {
        "n_trials": used.sum(),
        "n_ok": (quality == "ok").sum(),
        "snr": peak.snr if peak else np.nan,
    }
    present = peak is not None and peak.p <= level
    for key, scale in ("latency", 1.0), ("amplitude", factor):
        values, spread, reliability = table[f"{name}_{key}"][used], np.nan, np.nan
        if present:
            spread, reliability = spread_and_reliability(
                table[f"{name}_{key}"].to_numpy(), getattr(peak, key), used
            )
        row |= {
            key: values.mean() if present else np.nan,
            f"{key}_spread": scale * spread,
            f"{key}_reliability": reliability,
        }
    if not present:
        verdict = "no response above the noise: the data cannot support single-trial latencies"
    elif (quality == "edge").mean() > 0.5:
        verdict = "the peak is at the edge of the window: move or widen it"
    elif row["latency_reliability"] < RELIABLE:
        verdict = (
            "a response, but too weak or too steady: the data cannot support single-trial latencies"
        )
    else:
        verdict = "the data supports single-trial latencies"
    return row | {"verdict": verdict}


def summary_table(plan: Plan, peaks: dict[str, Peak], table: pd.DataFrame) -> pd.DataFrame:
    """Describe each component in a row."""
    rows = {}
    for name in (component.name for component in plan.components):
        factor = plan.display_factor(name) if name in peaks else 1.0
        rows[name] = summarise(name, table, peaks.get(name), plan.levels[name], factor)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("component")

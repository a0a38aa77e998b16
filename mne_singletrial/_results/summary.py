"""What a fit's values can support."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Moments, Peak
from .._io.plan import Plan
from .columns import usable

N_COLUMNS = 12
RELIABLE = 0.5  # true variance explained, below which single values mostly reflect noise
CAUTION = 2  # see `Moments.spread`: keeps a spread that the data hardly shows near the typical


def short(value: float) -> str:
    """Round to three digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


class Summary(pd.DataFrame):
    """A DataFrame that prints as a report. Whatever is made from it is a plain one."""

    def _in_words(self) -> pd.DataFrame:
        def describe(row: Any, key: str, factor: float, unit: str) -> str:
            value, spread, reliability = (row[key + x] for x in ("", "_spread", "_reliability"))
            if np.isnan(value):
                return "-"
            value, spread = (f"{short(factor * x)} {unit}" for x in (value, spread))
            return f"{value}, spread {spread}, reliability {reliability:.2f}"

        rows = [
            {
                "trials": "{n_ok} ok of {n_trials} at {channel}, SNR {snr:.1f}".format(**row),
                "latency": describe(row, "latency", 1e3, "ms"),
                "amplitude": describe(row, "amplitude", 1, row["unit"]),
                "verdict": row["verdict"],
            }
            for _, row in self.iterrows()
        ]
        return pd.DataFrame(rows, self.index)

    def _is_whole(self) -> bool:
        return self.shape[1] == N_COLUMNS and self.columns[-1] == "verdict"

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        blocks = []
        for label, row in self._in_words().iterrows():
            title = ", ".join(map(str, label if isinstance(label, tuple) else [label]))
            blocks.append("\n".join([title, *(f"  {key:10} {text}" for key, text in row.items())]))
        return "\n".join(blocks)

    def _repr_html_(self) -> str:
        return (self._in_words() if self._is_whole() else self).to_html()


def spread_and_reliability(values: Array, posterior: Moments, used: Array) -> tuple[float, float]:
    """Give the true SD over trials, and the squared correlation of ``values`` with the truth."""
    (variance, covariance), (_, seen) = np.cov(values[used], posterior.mean[used])
    true, _, noise = posterior.spread(used, CAUTION)
    true, shared = max(true, 0), max(covariance, 0) ** 2 / max(variance * seen, 1e-300)
    return np.sqrt(true), shared * true / (true + noise + 1e-300)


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
    present = peak is not None and peak.p <= level and used.sum() > 1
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


def summary_table(plan: Plan, peaks: dict[str, Peak], table: pd.DataFrame) -> Summary:
    """Describe each component in a row."""
    rows = {}
    for name in (component.name for component in plan.components):
        factor = plan.display_factor(name) if name in peaks else 1.0
        rows[name] = summarise(name, table, peaks.get(name), plan.levels[name], factor)
    return Summary(pd.DataFrame.from_dict(rows, orient="index").rename_axis("component"))

"""What a fit's values can support."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Moments
from .._core.statistics.spread import true_spread
from .columns import usable
from .record import Results

RELIABLE = 0.5  # true variance explained, below which single values mostly reflect noise
FIELDS = "", "_spread", "_reliability"
INTERVAL = "_spread_low", "_spread_high"
COLUMNS = [
    *("channel", "unit", "n_trials", "n_ok", "snr"),
    *(key + x for key in ("latency", "amplitude") for x in FIELDS),
    "verdict",
    *(key + x for key in ("latency", "amplitude") for x in INTERVAL),
]


def short(value: float) -> str:
    """Round to three digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


class Summary(pd.DataFrame):
    """A DataFrame that prints as a report. Whatever is made from it is a plain one."""

    def _in_words(self) -> pd.DataFrame:
        def describe(row: Any, key: str, factor: float, unit: str) -> str:
            if np.isnan(row[key]):
                return "-"
            value, spread, low, high = (
                short(factor * row[key + x]) for x in (*FIELDS[:2], *INTERVAL)
            )
            return (
                f"{value} {unit}, spread {spread} {unit} ({low} to {high}), "
                f"reliability {row[f'{key}_reliability']:.2f}"
            )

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

    def __repr__(self) -> str:
        if list(self) != COLUMNS:
            return super().__repr__()
        blocks = []
        for label, row in self._in_words().iterrows():
            title = ", ".join(map(str, label if isinstance(label, tuple) else [label]))
            blocks.append("\n".join([title, *(f"  {key:10} {text}" for key, text in row.items())]))
        return "\n".join(blocks)

    def _repr_html_(self) -> str:
        return (self._in_words() if list(self) == COLUMNS else self).to_html()


def stacked(summaries: Mapping[Any, pd.DataFrame], name: Any) -> Summary:
    """Put summaries under their labels, which may be tuples or of mixed types."""
    table = pd.concat(summaries.values())
    labels = pd.Series([label for label, x in summaries.items() for _ in x.index], name=name)
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    return Summary(table.set_axis(pd.MultiIndex.from_arrays([labels, *levels])))


def describe(
    values: Array, posterior: Moments, used: Array, order: Array | None, factor: float
) -> list[float]:
    """Give the `FIELDS` and the `INTERVAL` of a measure, whose ``values`` are in the table."""
    if (used := used & np.isfinite(values)).sum() < 2:
        return [np.nan] * 5
    sd, low, high = true_spread(posterior, used, order).sd
    reliability = true_spread(posterior, used).reliability
    if order is not None and low:  # neighbours share what they know
        seen = posterior.mean[used].var()
        reliability = max(reliability, seen / (seen + posterior.variance[used].mean()))
    # The table's values explain less than the posterior means do, as far as they differ from them.
    (variance, covariance), (_, seen) = np.cov(values[used], posterior.mean[used])
    reliability *= max(covariance, 0) ** 2 / max(variance * seen, 1e-300)
    return [values[used].mean(), factor * sd, reliability, factor * low, factor * high]


def verdict(row: dict[str, Any], at_edge: float, shared: float, switching: float) -> str:
    """Tell apart no response, one whose variation cannot be shown, and usable single trials.

    ``shared`` is the variance of the latency's error that all trials share. Where it rivals their
    spread, the response has no one peak to follow. Nor does ``switching`` count as a peak's moving.
    """
    latency, amplitude = (
        row[f"{key}_spread_low"] > 0 and row[f"{key}_reliability"] >= RELIABLE
        for key in ("latency", "amplitude")
    )
    if np.isnan(row["amplitude"]):
        return "no response above the noise: the data cannot support single-trial latencies"
    if at_edge > 0.5:
        return "the peak is at the edge of the window: move or widen it"
    explained, clear = row["latency_reliability"], shared < RELIABLE * row["latency_spread"] ** 2
    if latency and clear and (1 - switching) * explained >= RELIABLE:
        return "the data supports single-trial latencies"
    rivals = switching * explained > 1 - explained  # they cost more than the noise does
    cause = "its window holds rival peaks" if rivals else "too weak or too steady"
    return (
        f"a response, but {cause}: the data cannot support single-trial latencies"
        + ", only amplitudes" * bool(amplitude)
    )


def summarise(results: Results, name: str) -> dict[str, Any]:
    """Return one component's row of the summary."""
    quality = results.column(name, "quality")
    used = usable(results.table, name)
    row = dict.fromkeys(COLUMNS, np.nan) | {
        "channel": results.column(name, "channel")[0],
        "unit": results.column(name, "unit")[0],
        "n_trials": used.sum(),
        "n_ok": (quality == "ok").sum(),
    }
    finding = results.findings.get(name)
    if finding is None:
        return row | {"verdict": verdict(row, 0.0, np.inf, 0.0)}
    peak = finding.peak
    row["snr"] = peak.snr
    if finding.is_present:
        if peak.difference:  # a contrast is present in its first condition
            used = used & (peak.difference.labels > 0)
        for key, scale in ("latency", 1.0), ("amplitude", finding.factor):
            found = describe(results.column(name, key), getattr(peak, key), used, peak.order, scale)
            row |= {key + x: value for x, value in zip(FIELDS + INTERVAL, found, strict=True)}
    shared = float(np.mean(peak.latency.shared))
    return row | {"verdict": verdict(row, (quality == "edge").mean(), shared, peak.switching)}


def summary_table(results: Results) -> Summary:
    """Describe each component of a fit in a row."""
    rows = {component.name: summarise(results, component.name) for component in results.components}
    return Summary(pd.DataFrame.from_dict(rows, orient="index").rename_axis("component"))

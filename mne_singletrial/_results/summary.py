"""What a fit's values can support."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Moments
from .._core.statistics.spread import true_spread
from .._messages import warn
from .columns import usable
from .record import Finding, Results

RELIABLE = 0.5  # true variance explained, below which single values mostly reflect noise
NO_RESPONSE = "no response above the noise: the data cannot support single-trial latencies"
RIVALS = "its window holds rival peaks"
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
        words = pd.DataFrame(rows, self.index)
        if "design" in self.attrs:
            words["design"] = (
                "spreads, reliabilities and the verdict are about what "
                f"{self.attrs['design']!r} leaves unexplained"
            )
        return words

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


def with_design(summary: Summary, design: object) -> Summary:
    """Note the option ``design``, if it is set, so that the report says what its spreads mean."""
    if design is not None:
        summary.attrs["design"] = design
    return summary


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


def verdict(row: dict[str, Any], finding: Finding, edge_share: float) -> str:
    """Say in words whether there is a response, and which of its single-trial values hold.

    ``row`` holds the numbers of the summary, and ``edge_share`` is the share of trials with that
    flag.
    """
    peak, target = finding.peak, finding.target
    if np.isnan(row["amplitude"]):
        return NO_RESPONSE
    if edge_share > 0.5:
        peak_is_cut = target.amplitude == "peak" and lacks_peak(finding)
        what = "onset" if target.latency == "onset" and not peak_is_cut else "peak"
        return f"the {what} is at the edge of the window: move or widen it"

    explained = row["latency_reliability"]
    # Where the error that all trials share rivals their spread, there is no one peak to follow.
    is_clear = np.mean(peak.latency.shared) < RELIABLE * row["latency_spread"] ** 2
    # A jump between two peaks does not count as the moving of one.
    is_followed = (1 - peak.switching) * explained >= RELIABLE
    if target.latency == "peak" and target.amplitude == "mean" and lacks_peak(finding):
        cause = "it has no peak in its window"
    elif is_supported(row, "latency") and is_clear and is_followed:
        return "the data supports single-trial latencies"
    elif peak.switching * explained > 1 - explained:  # the jumps cost more than the noise does
        cause = RIVALS
    else:
        cause = "too weak or too steady"
    text = f"a response, but {cause}: the data cannot support single-trial latencies"
    return f"{text}, only amplitudes" if is_supported(row, "amplitude") else text


def is_supported(row: dict[str, Any], key: str) -> bool:
    """Tell whether a measure is shown to vary, and its single-trial values follow that."""
    return bool(row[f"{key}_spread_low"] > 0 and row[f"{key}_reliability"] >= RELIABLE)


def lacks_peak(finding: Finding) -> bool:
    """Tell whether most estimated trials are highest at an end of the component's window."""
    waveforms = finding.peak.waveforms
    highest = (finding.target.sign * waveforms).argmax(axis=1)
    return bool(np.isin(highest, [0, waveforms.shape[1] - 1]).mean() > 0.5)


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
        return row | {"verdict": NO_RESPONSE}
    peak = finding.peak
    row["snr"] = peak.snr
    if finding.is_present:
        used = used & (peak.readings.labels > 0)  # a contrast is present in its first condition
        order = peak.order if len(peak.order) else None
        for key, scale in ("latency", 1.0), ("amplitude", finding.factor):
            found = describe(results.column(name, key), getattr(peak, key), used, order, scale)
            row |= {key + x: value for x, value in zip(FIELDS + INTERVAL, found, strict=True)}
    return row | {"verdict": verdict(row, finding, (quality == "edge").mean())}


def summary_table(results: Results) -> Summary:
    """Describe each component of a fit in a row."""
    rows = {component.name: summarise(results, component.name) for component in results.components}
    return Summary(pd.DataFrame.from_dict(rows, orient="index").rename_axis("component"))


def report_rival_peaks(fits: list[Results]) -> None:
    """Warn, once for all ``fits``, of each component whose latencies jump between peaks."""
    for component in fits[0].components:
        count = sum(RIVALS in summarise(results, component.name)["verdict"] for results in fits)
        if count:
            where = f" in {count} of {len(fits)} fits" if len(fits) > 1 else ""
            warn(
                f"The window of {component.name} holds rival peaks{where}, so its latencies jump "
                "between them. Narrow the window, or use latency='area', or `lock` if one of them "
                "follows another event. See summary()."
            )

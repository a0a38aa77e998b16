"""The manual's plots: of the tables that tests/benchmarks/run.py writes, and of shrinkage."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter, ScalarFormatter

import mne_singletrial as mst

OURS = ("subspace", "Kalman", "GMM-noise", "dVCA")


def read(name):
    """Read one benchmark's table. Sphinx runs this file in its own folder."""
    return pd.read_csv(f"results/{name}.csv", index_col=0)


def panels(n_panels, n_rows, **options):
    """Make panels side by side, for tables of ``n_rows``."""
    size = 8.5, 1.3 + 0.25 * n_rows
    return plt.subplots(1, n_panels, figsize=size, layout="constrained", **options)[1]


def log_axis(ax, ticks):
    """Give ``ax`` a logarithmic x axis with plain numbers."""
    ax.set(xscale="log", xticks=ticks)
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())


def bars(ax, table, label):
    """Draw each row's mean as a bar, blue for our methods, and its columns as dots."""
    colours = ["tab:blue" if name.startswith(OURS) else "0.7" for name in table.index]
    ax.barh(table.index, table.mean(axis=1), color=colours)
    ax.plot(table.to_numpy(), np.arange(len(table)), "k.", markersize=4)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))


def marks(ax, table, label, legend=True):
    """Draw each column with its own marker."""
    for (name, values), marker in zip(table.items(), "os^v", strict=False):
        ax.plot(values, table.index, marker, label=name, fillstyle="none")
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    ax.grid(axis="y", color="0.9")
    if legend:
        ax.figure.legend(loc="outside upper right", ncols=4, frameon=False)


def warped():
    """Latency errors on real waveforms."""
    errors = read("warped").iloc[:-3]
    ax = panels(1, len(errors))
    bars(
        ax, errors / errors.loc["informed observer"], "RMS latency error / the informed observer's"
    )


def warped_centred():
    """Latency errors on real waveforms, without the offset that all trials share."""
    errors = read("warped_centred")
    label = "SD of the latency error / the informed observer's"
    bars(panels(1, len(errors)), errors / errors.loc["informed observer"], label)


def warped_intervals():
    """How dVCA's intervals and amplitudes hold on them."""
    table = read("warped").iloc[-3:].T
    axes = panels(2, len(table), sharey=True)
    marks(axes[0], table.iloc[:, :2], "True values in the 95% intervals (%)")
    axes[1].plot(table.iloc[:, 2], table.index, "ko")
    axes[1].set_xlabel("Mean amplitude / true (%)")
    for ax, right in zip(axes, [95, 100], strict=True):
        ax.axvline(right, color="0.5", linewidth=0.8)


def reaction_time():
    """Latency against behaviour."""
    table = read("reaction_time").drop(columns=["mean", "held out"])
    bars(panels(1, len(table)), table, "Rank correlation of P3 latency with reaction time")


def contrast():
    """Rare against frequent stimuli."""
    table = read("contrast").drop(columns="mean")
    bars(panels(1, len(table)), table, "Separation of the conditions (d')")


def simulated():
    """Latency errors and waveforms of simulated components."""
    scenes = {"jitter": "Jitter", "drift": "Drift", "drift_and_jitter": "Both"}
    tables = {title: read(name) for name, title in scenes.items()}
    axes = panels(3, len(tables["Jitter"]), sharey=True, sharex=True)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        errors = table.filter(like="(ms)").rename(columns=lambda name: name.split()[0])
        marks(ax, errors, "RMS latency error (ms)", legend=ax is axes[0])
        ax.set_title(title)
        log_axis(ax, [5, 10, 20, 50, 100])
    waves = pd.DataFrame({title: x["waveform (dB)"] for title, x in tables.items()}).dropna()
    marks(panels(1, len(waves)), waves, "SNR of the single-trial waveform (dB)")


def kinds():
    """Trials of several kinds."""
    marks(panels(1, 4), read("kinds"), "SNR of the single-trial waveform (dB)")


def calibration():
    """Intervals and flags."""
    table = read("calibration")
    ax = panels(1, len(table))
    marks(ax, table, "Share of trials (%)")
    ax.axvline(95, color="0.5", linewidth=0.8)


def passes():
    """Time and memory."""
    table = read("passes")
    labels = "Time (s)", "Time (dense passes)", "Peak memory / data"
    for ax, name, label in zip(panels(3, len(table), sharey=True), table, labels, strict=True):
        bars(ax, table[[name]], label)


def growth():
    """Time and memory against the size of the data."""
    axes = plt.subplots(2, 3, figsize=(8.5, 4.8), sharex=True, sharey=True, layout="constrained")[1]
    for column, (name, table) in zip(axes.T, read("growth").groupby("of"), strict=True):
        for ax, cost in zip(column, ["time", "memory"], strict=True):
            for method, rows in table.groupby("method", sort=False):
                ax.plot(rows["factor"], rows[cost], ".-", label=method)
            ax.plot([1, 10], [1, 10], "k:", label="linear")
            ax.set(
                xlabel=f"{name.capitalize()} (× the base)",
                ylabel=f"{cost.capitalize()} (× the base)",
            )
            ax.label_outer()
    axes[0, 0].legend()


def shrinkage():
    """Each trial's amplitude alone and as estimated, without a design and with one."""
    epochs, truth = mst.simulate_epochs(
        100, names=["P3"], snr=2, jitter=0.01, amplitude_spread=0.2, amplitude_effect=0.6, rng=1
    )
    titles = {None: "Without a design", "condition": 'With design="condition"'}
    axes = plt.subplots(1, 2, figsize=(8.5, 4.2), sharey=True, layout="constrained")[1]
    for ax, (design, title) in zip(axes, titles.items(), strict=True):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Pooling has shrunk")  # which is what we draw
            trials = mst.subspace_regularization(
                epochs, components=truth.components, picks="Pz", design=design
            )
        for condition, colour in ("a", "tab:blue"), ("b", "tab:orange"):
            table = trials[condition].metadata
            values = table[["P3_amplitude_unshrunk", "P3_amplitude"]].to_numpy()
            ax.plot(values.T, color="0.85", linewidth=0.6, zorder=0)
            ax.plot(values.T, ".", color=colour, alpha=0.5)
            ax.plot(values.mean(axis=0), color=colour, linewidth=3, label=f"Condition {condition}")
        ax.set(title=title, xlim=(-0.25, 1.25))
        ax.set_xticks([0, 1], ["The trial alone", "Its estimate"])
    axes[0].set_ylabel("P3 amplitude (µV)")
    axes[0].legend(frameon=False)

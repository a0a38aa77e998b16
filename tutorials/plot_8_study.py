"""
A study, from files to a finding
================================

Twenty subjects of ERP CORE, by Kappenman, Farrens, Zhang, Stewart and Luck. How large is the N400
to unrelated words, and does the N170 come earlier for faces than for cars? The usual measure stands
beside each answer.
"""

# %%
# A study usually starts from one file of Epochs for each subject.

from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from scipy import stats

import mne_singletrial as mst


def prepared(task):
    """Load a task's subjects, low-pass them, and drop the worst trials."""
    return {
        f"s{number:02}": epochs.filter(None, 30).apply_baseline().drop_bad({"eeg": 150e-6})
        for number, epochs in mst.datasets.load_erp_core_study(task).items()
    }


def report(label, values, unit):
    """Print a one-sample test of one value for each subject."""
    print(
        f"{label}: {np.mean(values):.1f} {unit}, t = {stats.ttest_1samp(values, 0).statistic:.1f}"
    )


words, folder = prepared("N400"), Path((temporary := TemporaryDirectory()).name)
for label, epochs in words.items():
    epochs.save(folder / f"{label}-epo.fif")

# %%
# The size of the N400
# --------------------
# ``Study`` reads one file at a time, and fits a copy of the estimator to it. Add ``n_jobs`` to fit
# several at once. Save it, and later analyses need no second fit.

n400 = mst.Component("N400", 0.3, 0.5, polarity="neg", ch_name="CPz")
mst.Study(mst.DVCA(components=[n400])).fit(folder.glob("*-epo.fif")).save(folder / "words-mst.h5")
study = mst.read_model(folder / "words-mst.h5")
print(study)

# %%
# Look first. The estimates are pulled toward each subject's mean, so they understate the effect.

figure = mst.viz.plot_waveforms(study)

# %%
# ``regress`` gives the whole effect, with subjects as random. It is that at each trial's trough, so
# it is near the window mean's without being the same. ``amplitude="mean"`` would give that.

size = study.regress("N400", "amplitude", "event_id").iloc[0]
print(f"regress: {size['estimate']:.1f} µV, t = {size['estimate'] / size['se']:.1f}")
means = [
    [x[key].get_data(units="uV", tmin=0.3, tmax=0.5).mean() for key in ("related", "unrelated")]
    for x in words.values()
]
report("window mean", np.diff(means)[:, 0], "µV")
figure = mst.viz.plot_effects(study, "N400", "amplitude", "event_id")

# %%
# The latency of the N170
# -----------------------
# An effect on latency comes from each trial's likelihood, which is steadier than the peak of an
# average.

pictures = prepared("N170")
n170 = mst.Component("N170", 0.11, 0.2, polarity="neg", ch_name="PO8")
study = mst.Study(mst.DVCA(components=[n170])).fit(pictures)
lead = 1e3 * study.regress("N170", "latency", "event_id").iloc[0]
print(f"regress: {lead['estimate']:.1f} ms, t = {lead['estimate'] / lead['se']:.1f}")
averages = [[x[key].average().data for key in ("car", "face")] for x in pictures.values()]
first = pictures["s01"]
stack = mne.EpochsArray(np.concatenate(averages), first.info, tmin=first.tmin)
peaks = mst.measure_peaks(stack, n170)["N170_latency"].to_numpy()
report("the averages' peaks", 1e3 * (peaks[1::2] - peaks[::2]), "ms")
figure = mst.viz.plot_effects(study, "N170", "latency", "event_id")

# %%
# The summary says of each subject whether single trials can be trusted. A report holds
# it, with the pictures and the paragraph for your paper.

print(study.summary()["verdict"].value_counts().to_string(), study.methods_text(), sep="\n\n")
mst.viz.add_study_to_report(page := mne.Report(title="Faces and cars"), study)
page.save(folder / "faces.html", open_browser=False)
temporary.cleanup()

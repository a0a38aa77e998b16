"""
A study, from files to a finding
================================

A paper reports effects over subjects. ``Study`` fits each subject, and tests the
effects with all trials. We ask how large the N400 to unrelated words is, and whether
the N170 comes earlier for faces than for cars. Beside each answer stands the usual
analysis of averages.

The data is from twenty subjects of ERP CORE, by Kappenman, Farrens, Zhang, Stewart and
Luck.
"""

# %%
# One file for each subject
# -------------------------
# A study usually starts from files of cleaned Epochs, so we write those first.

import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from scipy import stats

import mne_singletrial as mst


def load_subjects(task):
    """Load and clean a task's subjects. Keep those with 10 trials per condition."""
    subjects = {}
    for number, epochs in mst.datasets.load_erp_core_study(task).items():
        epochs.filter(None, 30).apply_baseline().drop_bad({"eeg": 150e-6})
        if min(len(epochs[name]) for name in epochs.event_id) >= 10:
            subjects[f"s{number:02}"] = epochs
    return subjects


temporary = TemporaryDirectory()
folder = Path(temporary.name)
words = load_subjects("N400")
for label, epochs in words.items():
    epochs.save(folder / f"{label}-epo.fif")

# %%
# The size of the N400
# --------------------
# The N400 is what unrelated words evoke beyond related ones, so we ask for that
# contrast, and for its mean amplitude.
#
# ``Study`` reads one file at a time, and fits a copy of the estimator to it. Add
# ``n_jobs`` to fit several at once. We save the result, so that later analyses need no
# second fit.

n400 = mst.Component(
    "N400",
    0.3,
    0.5,
    polarity="neg",
    ch_name="CPz",
    contrast=("unrelated", "related"),
    amplitude="mean",
)
estimator = mst.DVCA(components=[n400], design="event_id")
study = mst.Study(estimator).fit(sorted(folder.glob("*-epo.fif")))
study.save(folder / "words-mst.h5")
study = mst.read_model(folder / "words-mst.h5")

# %%
# Look before you test. The grand averages of the estimates should follow the raw ones.

figure = mst.viz.plot_waveforms(study)

# %%
# ``regress`` tests the effect over subjects. Its estimate is close to that of a t-test
# on the subjects' window means. Its error can be smaller, since a contrast's test also
# uses the shape of the difference. It can also take predictors that change
# with every trial, such as a word's frequency.

size = study.regress("N400", "amplitude", "event_id").iloc[0]
print(f"regress: {size['estimate']:.1f} µV, t = {size['estimate'] / size['se']:.1f}")

differences = []
for epochs in words.values():
    related = epochs["related"].get_data(units="uV", tmin=0.3, tmax=0.5)
    unrelated = epochs["unrelated"].get_data(units="uV", tmin=0.3, tmax=0.5)
    differences.append(unrelated.mean() - related.mean())
test = stats.ttest_1samp(differences, 0)
print(f"Window means: {np.mean(differences):.1f} µV, t = {test.statistic:.1f}")

figure = mst.viz.plot_effects(study, "N400", "amplitude", "event_id")

# %%
# The latency of the N170
# -----------------------
# The peak of an average can jump with a little noise. ``regress`` uses the whole wave
# of every trial, so its estimate is steadier, and its t is larger here.

pictures = load_subjects("N170")
n170 = mst.Component("N170", 0.11, 0.2, polarity="neg", ch_name="PO8")
study = mst.Study(mst.DVCA(components=[n170], design="event_id")).fit(pictures)
lead = 1e3 * study.regress("N170", "latency", "event_id").iloc[0]
print(f"regress: {lead['estimate']:.1f} ms, t = {lead['estimate'] / lead['se']:.1f}")

leads = []
for epochs in pictures.values():
    averages = [epochs[name].average().data for name in ("face", "car")]
    stacked = mne.EpochsArray(np.array(averages), epochs.info, tmin=epochs.tmin)
    face, car = mst.measure_peaks(stacked, n170)["N170_latency"]
    leads.append(1e3 * (face - car))
peak_test = stats.ttest_1samp(leads, 0)
print(f"Peaks of the averages: {np.mean(leads):.1f} ms, t = {peak_test.statistic:.1f}")

# %%
# Look at the single subjects too. Subject s20 has hardly any N170 at this channel, so
# the window's lowest point is a matter of chance, and that subject's effect means
# little.

figure = mst.viz.plot_effects(study, "N170", "latency", "event_id")

# %%
# Report it
# ---------
# An effect can be clear over subjects although their single latencies are not reliable.
# The summary gives that verdict for each subject.

for verdict, count in study.summary()["verdict"].value_counts().items():
    print(textwrap.fill(f"{count} of {len(pictures)}: {verdict}", 80))

# %%
# ``methods_text`` writes the paragraph for your paper. An MNE report holds it too, with
# the summary and the figures.

print(textwrap.fill(study.methods_text(), 80))

report = mne.Report(title="Faces and cars")
mst.viz.add_study_to_report(report, study)
report.save(folder / "faces.html", open_browser=False)
temporary.cleanup()

"""
A study, from files to a group result
=====================================

Six subjects of the ERP CORE oddball task, by Kappenman and Luck. They left all six out of their
own averages, for their artefacts.
"""

# %%
# A study usually starts from one file of Epochs for each subject.

from pathlib import Path
from tempfile import TemporaryDirectory

import statsmodels.formula.api as smf

import mne_singletrial as mst

folder = Path((temporary := TemporaryDirectory()).name)
paths = {}
for subject, epochs in mst.datasets.load_erp_core().items():
    paths[f"s{subject:02}"] = path = folder / f"s{subject:02}-epo.fif"
    epochs.filter(None, 30).save(path)

# %%
# ``Study`` reads one file at a time, and fits a copy of the estimator to it. Add ``n_jobs`` to fit
# several at once. Read the summary: not every subject has a P3 that single trials can show.

p3 = mst.Component("P3", 0.25, 0.6, polarity="pos", ch_name="Pz")
study = mst.Study(mst.DVCA(components=[p3])).fit(paths)
print(study.summary()[["n_ok", "snr", "latency", "latency_spread", "latency_reliability"]].round(3))

# %%
# Save it, and later analyses need no second fit. ``models_`` holds each subject's estimator.

study.save(folder / "oddball-mst.h5")
study = mst.read_model(folder / "oddball-mst.h5")
print(study, study.models_["s30"], sep="\n")

# %%
# Is the P3 larger for rare stimuli? Subjects are random, and the interval allows for their number.

effects = study.regress("P3", "amplitude", ["condition"])
print(effects.round(3))
figure = mst.viz.plot_effects(study, "P3", "amplitude", ["condition"])

# %%
# Does its latency follow the reaction time? With groups of subjects, ``"latency_spread"`` would
# compare their trial-to-trial variability in the same way.

figure = mst.viz.plot_effects(study, "P3", "latency", ["rt"])

# %%
# For a mixed model of your own, take the unshrunk amplitudes from ``metadata``. This one's p
# value comes from the normal distribution, which is too liberal for six subjects.

table = study.metadata.query("P3_quality != 'artifact'")
mixed = smf.mixedlm(
    "P3_amplitude_unshrunk ~ condition", table, groups="subject", re_formula="~condition"
).fit(method="powell")
print(mixed.summary().tables[1].iloc[:2])
temporary.cleanup()

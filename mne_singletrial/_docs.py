"""Text that several public docstrings share, as in MNE.

A docstring line that holds only ``%(key)s`` is replaced by ``docdict[key]``. Other percent signs
are left alone. ``tests/test_docstrings.py`` validates the results and runs their examples.
"""

import re
from textwrap import indent
from typing import TypeVar

Documented = TypeVar("Documented")
PLACEHOLDER = re.compile(r"^( *)%\((\w+)\)s$", re.MULTILINE)
docdict: dict[str, str] = {}


def expand(text: str) -> str:
    """Return ``text`` with each placeholder replaced by its shared text, at the same indent."""

    def shared_text(match: re.Match[str]) -> str:
        margin, key = match.groups()
        return indent(expand(docdict[key].strip("\n")), margin)

    return PLACEHOLDER.sub(shared_text, text)


def fill_doc(documented: Documented) -> Documented:
    """Fill the docstring of a function or class with the shared text that it names."""
    if documented.__doc__:  # python -OO has none
        documented.__doc__ = expand(documented.__doc__)
    return documented


# The data.

docdict["epochs"] = """
epochs : mne.Epochs
    The trials. They are not changed.
"""
docdict["epochs_like_fitted"] = """
epochs : mne.Epochs
    Trials with the fitted channels and times. They are not changed.
"""
docdict["noise_cov"] = """
noise_cov : NoiseCovariance | mne.Covariance | None
    The background activity, as from :func:`~mne_singletrial.compute_noise_cov`. None
    computes it from the baseline or, without one, from the trials less their average. An
    ``mne.Covariance`` gives only the covariance between channels; that over time then comes
    from the baseline.
"""

# The options of every method.

docdict["options"] = """
components : Component | list of Component | None
    The peaks to measure, as in
    ``Component("P3", 0.25, 0.55, polarity="pos", ch_name="Pz")``. None finds the clear
    peaks of the average, and names them by direction and time, as in ``N110``.
picks : str | list | slice | None
    The channels to estimate, as in MNE. None takes the good data channels. The others come
    back unchanged.
design : str | list of str | None
    What differs between the trials: a formula such as ``"condition + rt"``, or a list, of
    metadata columns and ``event_id``. Each trial is drawn toward the response that its own
    predictors give, so the estimates keep the differences between conditions. Test those
    predictors with ``regress`` or the unshrunk columns, since plain tests and decoding on
    the estimates are then invalid. With None, a trial's label never moves its values, and
    differences between conditions come out too small.
by : str | None
    ``"event_id"`` or a metadata column, to fit each of its groups on its own. Trials are
    then drawn toward their own group's mean, so a test between groups on the output is
    invalid. None fits one model to all trials.
overlap : bool | ndarray, shape (n_events, 3) | list of ndarray | dict | None
    Whether to take the responses to neighbouring events out of each trial; see
    :doc:`/overlap`. True takes out those of the Epochs' other events. An array of all
    events of the recording also covers those that were rejected or have no epoch, such as
    button presses. For Epochs from :func:`mne.concatenate_epochs`, pass a list with the
    array of each run. In a :class:`~mne_singletrial.Study`, pass True or a dict with each
    subject's events.
variant : "adaptive" | "published"
    ``"adaptive"`` learns its settings from the data. ``"published"`` is the paper's
    algorithm with the paper's settings. An option that belongs to the other variant raises
    an error.
refine_noise : bool | None
    True starts from ``noise_cov``, and refines it from what the model leaves of the whole
    epoch. False uses it exactly as given. None refines it, except in the published subspace
    method.
h_freq : float | None
    The highest frequency of the estimates, in Hz. None is 40 Hz (128 Hz for the published
    variant), or more for short epochs, short windows and sharp peaks. The output's
    ``info["lowpass"]`` gives the band that was used.
n_jobs : int | None
    The number of processes. None is one, and -1 is all cores. They share the groups of
    ``by``, or else the channels of an adaptive method other than dVCA. With nothing to
    share, it warns.
%(verbose)s
"""
docdict["verbose"] = """
verbose : bool | str | int | None
    MNE's log level, as in :func:`mne.set_log_level`. None keeps the present one.
"""
docdict["verbose_method"] = """
verbose : bool | str | int | None
    MNE's log level for this call. None is the ``verbose`` that this object was made with.
"""
docdict["overlap_apply"] = """
overlap : True | ndarray, shape (n_events, 3) | list of ndarray | None
    The events around these trials, for a model that was fitted with ``overlap``. None
    reuses the ``overlap`` of the fit, which suits another recording only if it is True.
"""

# The options of each method.

docdict["options_dvca"] = """
max_iter : int
    The largest number of iterations.
tol : float | None
    When to stop. The adaptive variant stops when the sum of the sources changes by less than
    this share in the median trial; None is 0.005. The published one stops when its squared
    error falls by less than this share; None is 1e-4.
amplitude_limits : tuple of float | None
    Published only: the lowest and the highest amplitude of a trial, relative to their mean,
    as in ``(0, 3)``. None sets no limits.
separate : bool | None
    Adaptive only: whether the other named components are taken away before one is measured. None
    is False, so that a column describes the returned trial. Components that follow another event
    (``lock``) are always taken away.
"""
docdict["options_gmm"] = """
n_gaussians : int | None
    The number of Gaussians, which in the adaptive variant are the kinds of trial. None lets
    that variant choose up to 5 for each channel by BIC, and is the paper's 10 for the
    published one.
joint : bool | None
    Published only: True fits one mixture to all channels, and False one to each. None is
    True.
"""
docdict["options_kalman"] = """
order : str | None
    What the response drifts along. None is the events' times. A metadata column orders the
    trials by its values. ``"latency"`` orders them by the first component's latency in a
    first pass, which is circular: even noise then shows a smooth trend.
smooth : bool
    True estimates each trial from earlier and later ones (the Rauch-Tung-Striebel
    smoother). False uses no later trial (the filter), although the basis, the tuning and
    the start come from all.
basis : "fir" | "gaussian" | "eigenvectors" | None
    Published only: the waveforms that a response is made of. None is ``"fir"``.
state_noise : float | None
    Published only: the variance of the change from one trial to the next, relative to the
    observation noise, for basis vectors of unit norm. None is 0.008.
cutoff : float | None
    Published only: the cutoff of the ``"fir"`` basis, in Hz. None is 20.
width : float | None
    Published only: the SD of each bump of the ``"gaussian"`` basis, in seconds. None is
    0.039.
rank : int | None
    Published only: the size of the ``"eigenvectors"`` basis. None is 5.
smoothing : float | None
    Published only: the frequency, in Hz, that the smoothing of that basis halves.
    ``np.inf`` turns the smoothing off. None is 12.9.
eigenvectors : "correlation" | "covariance" | None
    Published only: the matrix that gives that basis. None is ``"correlation"``. With
    ``"covariance"``, as in Karjalainen et al. (1996), the state counts from the mean.
observation_noise : "white" | "general" | None
    Published only: None is ``"white"``, as in Georgiadis et al. (2010). ``"general"`` takes
    the covariance over time from ``noise_cov``, as in Karjalainen et al. (1996).
"""
docdict["options_subspace"] = """
alpha : float | "gcv" | None
    Published only: the pull toward the subspace, on the paper's scale (10 µV of background
    at 256 Hz) whatever the data's units and rate. ``"gcv"`` chooses it by generalized
    cross-validation. None is 0.05.
rank : int | "gcv" | None
    Published only: the dimension of the subspace, or ``"gcv"`` to choose it. None is 5.
eigenvectors : "correlation" | "covariance" | None
    Published only: the matrix that gives the subspace. None is ``"correlation"``. With
    ``"covariance"``, trials are regularized around their mean.
basis : ndarray, shape (n_vectors, n_times) | None
    Published only: the waveforms that a response is made of. None is a row of Gaussian
    bumps.
width : float | None
    Published only: the SD of each Gaussian bump, in seconds. None is 0.039.
trend : bool | None
    Published only: whether to add a constant and a slope to the bumps. None is False.
smoothing : float | None
    Published only: the frequency, in Hz, that the smoothing halves. ``np.inf`` turns the
    smoothing off. None is 12.9.
smoothing_order : 2 | 3 | None
    Published only: the order of the differences that the smoothing penalizes. None is 2.
"""

# What the methods give.

docdict["estimates"] = """
estimates : mne.Epochs
    A copy of ``epochs`` that holds the estimated trials. Its ``metadata`` keeps your
    columns, and has these nine for each component, here one named ``P3`` (see
    :doc:`/metadata`):

    ``P3_latency``, ``P3_latency_sd``
        The peak's time after the event, and its expected error, in seconds.
    ``P3_amplitude``, ``P3_amplitude_sd``
        The peak's signed value, and its expected error, in ``P3_unit``.
    ``P3_unit``, ``P3_channel``
        The amplitude's unit, such as µV, and the channel at which it is measured.
    ``P3_quality``
        ``ok``; ``weak`` if the peak is not told apart from noise; ``edge`` if the window
        cuts it off; ``artifact`` if the trial has one; or ``missing`` if nothing could be
        measured.
    ``P3_amplitude_unshrunk``, ``P3_amplitude_unshrunk_se``
        The amplitude from the trial's own data alone, and its standard error. It is noisier
        than ``P3_amplitude``, but keeps the whole of an effect, so use it in your own
        statistics.
"""
docdict["attributes"] = """
components_ : list of Component
    The fitted components, each with its polarity and channel.
ch_names_ : list of str
    The fitted channels.
groups_ : dict
    With ``by``, the fitted estimator of each group, by its label. Otherwise it is empty.
"""
docdict["references_dvca"] = """
Knuth, Truccolo, Bressler and Ding (2001). Separation of multiple evoked responses using
differential amplitude and latency variability. ICA 2001. The method is named dVCA in Knuth et
al. (2006), Journal of Neurophysiology 95(5), 3257-3276.
"""
docdict["references_gmm"] = """
Flexer, Bauer, Lamm and Dorffner (2001). Single trial estimation of evoked potentials using
Gaussian mixture models with integrated noise component. ICANN 2001.
"""
docdict["references_kalman"] = """
Karjalainen, Kaipio, Koistinen and Kärki (1996). Recursive Bayesian estimation of single trial
evoked potentials. IEEE EMBS 1996.

Georgiadis, Ranta-aho, Tarvainen and Karjalainen (2010). State-space modeling for single-trial
evoked potential estimation. In New Developments in Biomedical Engineering. InTech.
"""
docdict["references_subspace"] = """
Karjalainen, Kaipio, Koistinen and Vauhkonen (1999). Subspace regularization method for the single
trial estimation of evoked potentials. IEEE Transactions on Biomedical Engineering 46(7), 849-860.
"""

# Effects.

docdict["name"] = """
name : str
    The name of a fitted component.
"""
docdict["study_effect"] = """
%(name)s
measure : "latency" | "amplitude" | "latency_spread" | "amplitude_spread"
    What the predictors act on. A spread is a recording's true SD over trials, as in
    ``summary()``.
predictors : str | list of str | dict | pandas.DataFrame
    A formula such as ``"condition * patient + rt"``, or a list, of columns of the study's
    ``metadata``; or values for each of its rows. A formula is evaluated as Python.
items : str | None
    A metadata column of stimuli that subjects share. The tests then hold for new stimuli
    too.
%(subjects)s
"""
docdict["subjects"] = """
subjects : str | None
    A metadata column that says which recordings are of one person, who then counts once.
    With None, each recording is one person.
"""
docdict["by_study"] = """
by : str
    The column of the study's ``metadata`` that holds the conditions or groups.
"""
docdict["effects"] = """
effects : pandas.DataFrame
    One row for each effect, with its ``estimate``, standard error ``se``, 95% interval
    ``ci_low`` to ``ci_high``, and ``p``. They are in seconds or the component's unit, per
    unit of the predictor. A category has the row ``column[level]``, and is compared with
    the first. An effect that fewer than three trials carry has no error and no ``p``. With
    ``omnibus``, the columns are ``F``, its degrees of freedom ``df1`` and ``df2``, and
    ``p``.
"""
docdict["omnibus"] = """
omnibus : bool
    Whether to give one row for each term of the formula, which tests all its levels at
    once, as an analysis of variance does.
"""

# Files and figures.

docdict["fname_overwrite"] = """
fname : path-like
    The file, by convention ending in ``-mst.h5``.
overwrite : bool
    Whether to replace an existing file.
"""
docdict["show"] = """
show : bool
    Whether to show the figure.
"""
docdict["figure"] = """
figure : matplotlib.figure.Figure
    The figure that was drawn in.
"""

# The first lines of examples.

docdict["example_epochs"] = """
>>> import mne_singletrial as mst
>>> epochs, truth = mst.simulate_epochs(40, snr=3, names=["P3"], rng=0)
>>> p3 = mst.Component("P3", 0.25, 0.55, polarity="pos", ch_name="Pz")
"""
docdict["example_model"] = """
%(example_epochs)s
>>> model = mst.DVCA(components=[p3]).fit(epochs)
"""
docdict["example_study"] = """
>>> import mne_singletrial as mst
>>> subjects = {f"s{i}": mst.simulate_epochs(30, snr=3, names=["P3"], rng=i)[0] for i in range(3)}
>>> p3 = mst.Component("P3", 0.25, 0.55, polarity="pos", ch_name="Pz")
>>> study = mst.Study(mst.DVCA(components=[p3], picks=["Cz", "Pz"])).fit(subjects)
"""
docdict["example_noise_cov"] = """
>>> import mne_singletrial as mst
>>> epochs, _ = mst.simulate_epochs(40, rng=0)
>>> noise_cov = mst.compute_noise_cov(epochs, picks=["Cz", "Pz"])
"""

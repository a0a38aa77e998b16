"""Pictures of single trials and of fits. Each function returns its figure."""

from ._components import plot_components, plot_kinds
from ._diagnostics import plot_convergence, plot_gcv, plot_noise, plot_residual_variance
from ._report import add_study_to_report, add_to_report
from ._study import plot_effects, plot_waveforms
from ._trials import plot_images, plot_measures, plot_trials

__all__ = [
    "add_study_to_report",
    "add_to_report",
    "plot_components",
    "plot_convergence",
    "plot_effects",
    "plot_gcv",
    "plot_images",
    "plot_kinds",
    "plot_measures",
    "plot_noise",
    "plot_residual_variance",
    "plot_trials",
    "plot_waveforms",
]

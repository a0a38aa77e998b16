"""A method before it is fitted: its options, and the mathematics that it provides."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._checks import Verbose, check_name, check_number
from .._core.linear.channelwise import PriorFitter, Split, fit_channelwise
from .._core.problem import AdaptiveModel, Model, Problem
from .._io.components import Component, refuse_designs
from .._messages import run_all
from .._planning.plan import Plan
from .._planning.timeline import check_option
from .._results.methods import Citation


def check_n_jobs(n_jobs: int | None) -> None:
    """Refuse a number of processes that joblib would not take."""
    if n_jobs is not None:
        check_number(abs(n_jobs), "n_jobs, apart from its sign,", whole=True)


@dataclass(kw_only=True, repr=False, eq=False)
class Method:
    """The options that all methods share, which `Estimator` documents.

    A subclass adds its own options as fields. It provides `_fit_published`, and either `_prior`,
    if it works on each channel, or `_fit_adaptive`.
    """

    components: list[Component] | Component | None = None
    picks: Any = None
    design: str | list[str] | None = None
    by: str | None = None
    overlap: Any = None
    variant: str = "adaptive"
    refine_noise: bool | None = None
    h_freq: float | None = None
    n_jobs: int | None = None
    verbose: Verbose = None

    # For each variant, its own options and what None stands for.
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {"adaptive": {}, "published": {}}
    _CITATION: ClassVar[Citation]
    # Whether the adaptive variant takes components with a contrast, a template or a lock.
    _TAKES_CONTRASTS: ClassVar[bool] = False

    def _check(self) -> None:
        """Refuse options that are invalid, or that do not apply to the variant."""
        check_name(self.variant, self._DEFAULTS, "variant")
        check_name(self.refine_noise, [True, False, None], "refine_noise value")
        check_number(self.h_freq, "h_freq")
        check_option(self.overlap)
        if self.design is not None and self.variant == "published":
            raise ValueError(
                "design does not apply to variant='published', since the papers' methods have no "
                "predictors. Use variant='adaptive', or `by` to fit each condition on its own."
            )
        check_n_jobs(self.n_jobs)
        if not (self._TAKES_CONTRASTS and self.variant == "adaptive"):
            refuse_designs(self.components, f"{type(self).__name__} with variant={self.variant!r}")
        applicable = {field.name for field in fields(Method)} | set(self._DEFAULTS[self.variant])
        for field in fields(self):
            if field.name not in applicable and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to variant={self.variant!r}. Remove it, or "
                    "change the variant."
                )

    def _option(self, name: str) -> Any:
        """Return an option's value or, if that is None, the variant's default."""
        value = getattr(self, name)
        if value is None:
            return self._DEFAULTS[self.variant].get(name)
        return value

    def _changed_options(self) -> dict[str, Any]:
        """Return the method's own options that the user has set, for a paper's methods section."""
        described_elsewhere = {field.name for field in fields(Method)} - {"refine_noise"}
        options = {}
        for field in fields(self):
            if field.name in described_elsewhere:
                continue
            value = getattr(self, field.name)
            if np.ndim(value) > 1:
                options[field.name] = "given"
            elif np.ndim(value) == 1 or value != field.default:
                options[field.name] = value
        return options

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        """Fit the paper's algorithm."""
        raise NotImplementedError

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        """Fit the adaptive model. Beside a published variant, it gives only the peaks' errors."""
        mapper = None
        if self.variant == "adaptive":
            mapper = partial(run_all, n_jobs=self.n_jobs)
        return fit_channelwise(problem, self._prior(), mapper, self._split())

    def _prior(self) -> PriorFitter:
        """Return the function that fits the prior of each channel's single trials."""
        raise NotImplementedError

    def _split(self) -> Split | None:
        """Return the function that adapts a moving peak to this method, or None to keep it."""
        return None

    def _fits_channels_apart(self) -> bool:
        """Tell whether ``n_jobs`` can share out the channels."""
        return self.variant == "adaptive"

"""The engine for delays and gains, on one channel or on many. Begin with `fit.fit_sources`.

A trial is ``sum_k gain_k * source_k(t - delay_k) + remainder + noise`` (Eq. 1). Equation numbers in
this folder are those of ``doc/dvca_model.rst``.

A trial's ``n_parameters = 2 * n_sources`` parameters are ordered as ``(delay_0, gain_0, delay_1,
gain_1, ...)``. Constants such as 1e-300 only keep a division by zero finite.
"""

"""Subspace regularization, whose coordinates the other per-channel methods share."""

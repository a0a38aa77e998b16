"""Kalman smoothing along the trials."""

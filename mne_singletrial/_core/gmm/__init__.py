"""Gaussian mixtures with integrated noise."""

"""Differentially variable component analysis."""

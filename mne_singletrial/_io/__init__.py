"""Epochs to arrays, and arrays to Epochs."""

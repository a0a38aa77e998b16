"""Matched filters, which read contrasts and templates."""

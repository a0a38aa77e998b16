"""The public functions and classes: their options, and what a fit shows."""

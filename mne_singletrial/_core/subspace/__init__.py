"""Subspace regularization. Its adaptive variant is the shared `linear` prior as it is."""

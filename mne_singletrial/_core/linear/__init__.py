"""The prior that the methods share: a mean, axes along which trials vary, and a shift."""

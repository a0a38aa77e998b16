"""The one readout: from posterior draws to measures, errors, flags and values for tests."""

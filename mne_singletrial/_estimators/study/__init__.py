"""One estimator, fitted to each subject of a study."""

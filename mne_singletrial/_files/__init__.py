"""Files of models, studies and noise covariances."""

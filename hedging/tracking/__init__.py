"""MLflow, as a listener to the training loop."""

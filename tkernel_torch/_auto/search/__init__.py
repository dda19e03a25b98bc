"""The hyperparameter search: from a sample of rows and a budget to a model's settings."""

"""The settings rule: a function from a sample of rows to settings."""

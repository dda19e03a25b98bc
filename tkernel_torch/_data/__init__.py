"""Callers' tensors, loaders and targets as checked rows. Nothing here knows of models."""

"""Data sets, recipes, the paper's experiments and the command."""

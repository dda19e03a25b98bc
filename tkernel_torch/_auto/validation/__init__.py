"""Callers' arguments as checked rows. Nothing here holds state."""

"""Checking a head's arguments and data, once. Later code takes their values as good."""

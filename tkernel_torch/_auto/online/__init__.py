"""Learning a stream. Each part of its state is a value, which a change replaces whole."""

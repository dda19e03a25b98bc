"""Learning from rows as they come, with running statistics in place of stored rows."""

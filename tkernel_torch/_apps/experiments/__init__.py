"""The paper's 15 examples: declarations, one driver, and the rival methods."""

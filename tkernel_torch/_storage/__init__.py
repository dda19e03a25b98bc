"""Files, state dicts and pickles: their validation, and their migration from older releases."""

"""The one rule that turns data into settings, and the modules that live by it."""

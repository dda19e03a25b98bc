"""Learning from a stream: the warm-up, drift detection, replay and renewal."""

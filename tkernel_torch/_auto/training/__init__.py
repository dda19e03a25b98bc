"""From rows to a trained predictor: the validation split, the order of steps, and the epochs."""

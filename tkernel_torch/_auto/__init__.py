"""`TKernelHead`: a `TKernelSGD` with hyperparameter search, calibration and drift handling."""

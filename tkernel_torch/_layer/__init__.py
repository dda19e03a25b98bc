"""`TKernelLayer`: a last layer of fixed size that takes T-kernel steps from the loss's gradient."""

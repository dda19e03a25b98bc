"""The iterate and its mean, their growth and the epoch loop, with the modules that hold them."""

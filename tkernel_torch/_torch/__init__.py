"""What PyTorch's habits require: guards, checks and display. Nothing here knows the method."""

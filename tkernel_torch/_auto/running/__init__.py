"""What a head keeps in order to go on learning: running statistics, and any memory."""

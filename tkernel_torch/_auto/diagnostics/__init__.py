"""What a head can say about inputs without keeping any: familiarity and intervals."""

"""From a model's weights to the slices of its first site tensor on each rank."""

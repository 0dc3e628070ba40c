"""Results, checkpoints and claims in an output directory."""

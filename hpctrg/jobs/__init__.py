"""Job files, the runner, results and checkpoints, plans, Slurm scripts, tables and plots."""

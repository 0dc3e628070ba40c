"""What a job will cost, from shapes alone, and whether it fits."""

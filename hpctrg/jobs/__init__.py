"""What a job is: its file, its keys, its sweep and its points."""

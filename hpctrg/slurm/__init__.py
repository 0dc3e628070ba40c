"""Batch scripts, submission and the queue."""

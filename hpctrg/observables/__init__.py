"""What is read from flows: means, derivatives and the place of a transition."""

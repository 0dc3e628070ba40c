"""One renormalization flow: its schedule, its recipe, its history and the loop of steps."""

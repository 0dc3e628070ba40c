"""The stages of a step. Diagrams draw one transverse leg, which stands for all of them."""

"""The loop correction: what truncations lose of the Bethe estimate and its loops."""

"""ln Z, the Gu-Wen X, impurities, derivatives and the search for a transition."""

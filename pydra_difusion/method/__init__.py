"""Di-Fusion: one engine, and the two ways of making its pairs."""

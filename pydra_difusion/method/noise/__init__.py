"""The noise model, its estimate, its synthesis, and the noise floor."""

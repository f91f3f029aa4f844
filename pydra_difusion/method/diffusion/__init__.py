"""The equations of Di-Fusion. Their numbers are those of the paper (Wu et al. 2025)."""

"""The check of a GPU: ``make test-gpu``."""

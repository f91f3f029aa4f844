"""BIDS studies: finding runs, writing datasets, and summing them up."""

"""The paper's experiments, for reproduce.py: the runs that each needs, its scores and its page."""

"""The paper's experiments: which runs each needs, and how they are scored."""

"""One folder a denoiser. Its ``__init__`` holds its registry entries, and imports nothing heavy."""

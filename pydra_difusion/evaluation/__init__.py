"""Measures of what denoising did to a scan. One that cannot be taken raises `UnavailableError`."""

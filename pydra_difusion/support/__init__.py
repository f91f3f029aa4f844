"""Errors, messages, files and the machine. Nothing here is science, or imports any."""

"""What builds the manual in docs/ into a site."""

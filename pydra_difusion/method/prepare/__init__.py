"""All that is done to a scan before a network sees it, and is undone afterwards."""

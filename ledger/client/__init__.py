"""The HTTP client, async and blocking, which can verify what nodes tell it."""

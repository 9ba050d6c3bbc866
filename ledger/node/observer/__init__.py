"""Following a chain through other nodes' HTTP APIs, with no vote and no trust in them."""

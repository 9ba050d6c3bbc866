"""Starting a cluster of Ledger or of CometBFT, and talking to it."""

"""CometBFT's JSON-RPC, as a translation over the node service."""

"""The benchmark: real clusters under load, with CometBFT measured by the same code."""

"""The bridge to applications that speak CometBFT's ABCI 0.38 over a socket."""

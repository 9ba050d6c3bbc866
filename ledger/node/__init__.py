"""The running node: mempool, consensus driver, execution, and the service behind its APIs."""

"""What every node has, validator or observer: mempool, execution and the service for clients."""

"""Makes, acknowledges and relays batches, outside consensus."""

"""Applications whose transactions are signed, typed messages."""

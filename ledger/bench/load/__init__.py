"""Loading a running cluster, and measuring it."""

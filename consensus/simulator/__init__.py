"""Production replicas on a seeded network in virtual time. Internal."""

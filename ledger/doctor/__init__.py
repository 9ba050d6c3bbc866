"""Checking a home, whether or not its node runs. The doctor changes nothing."""

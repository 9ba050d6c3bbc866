"""Runs production replicas on a simulated network, from a seed and in virtual time. Internal."""

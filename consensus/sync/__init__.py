"""Catching up: decisions, their batches and their headers, fetched and served."""

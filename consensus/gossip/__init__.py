"""Batches: making, acknowledging and relaying them, outside consensus."""

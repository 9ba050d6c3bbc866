"""Putting a change of validators together, outside consensus, until a slot can name it."""

"""Assembles a change of validators outside consensus, until a slot can decide it."""

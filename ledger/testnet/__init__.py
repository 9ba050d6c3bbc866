"""A local network in one folder: making it, taking it up again, and running it."""

"""A node's folder: its settings, keys and stores."""

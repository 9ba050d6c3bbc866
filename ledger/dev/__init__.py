"""A chain of one validator whose history is executed again each time its code is saved."""

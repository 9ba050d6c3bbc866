"""One slot, with a module for each figure of the paper."""

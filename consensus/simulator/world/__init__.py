"""The simulated nodes, links, disks and keys."""

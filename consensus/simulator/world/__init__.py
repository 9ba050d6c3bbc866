"""Virtual nodes, links, disks and keys."""

"""Everything that works against honest validators: corrupt ones, the network and outages."""

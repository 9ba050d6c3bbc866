"""All that works against the honest validators: corrupt ones, the network, and outages."""

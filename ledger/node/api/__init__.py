"""The HTTP API: routes, their parameters, and the guards around them."""

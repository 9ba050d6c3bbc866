"""What clients and nodes both need. It imports nothing else of ours, so that `app` and `storage`
can use it, and a client works in a project whose own packages have those names."""

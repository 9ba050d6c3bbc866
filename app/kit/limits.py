"""What one transaction may do in the application kit. Results depend on these, so every node of a
network must have the same values: changing one is a change of the rules."""

MAX_WRITES_PER_TX = 10_000
MAX_WRITTEN_BYTES_PER_TX = 8 * 1024 * 1024
MAX_EVENTS_PER_TX = 256
MAX_EVENT_ATTRIBUTES = 16
MAX_EVENT_NAME_CHARACTERS = 64
MAX_EVENT_BYTES_PER_TX = 16 * 1024
MAX_RESULT_DATA_BYTES = 16 * 1024
MAX_LOG_BYTES = 1024

#: Far below the point where Python's own, adjustable, limit on printing integers can apply.
MAX_INTEGER_BITS = 1024

#: How deep the calls of one transaction may nest, wherever the node calls it from.
MAX_CALL_DEPTH = 1000
#: How deep `parse_json` reads.
MAX_JSON_DEPTH = 64

#: As many as a committee can have.
MAX_CHOSEN_VALIDATORS = 64

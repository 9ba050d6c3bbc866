"""Rules that change results, and so hold only on a chain whose genesis lists them."""

#: A key's first transaction has no effect at all unless it pays its fee.
FIRST_NONCE_NEEDS_FEE = "first_nonce_needs_fee"

#: What a new chain lists, in alphabetical order.
RULES = (FIRST_NONCE_NEEDS_FEE,)

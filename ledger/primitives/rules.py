"""Rules that change results, and so hold only from a genesis or an upgrade that lists them."""

#: A key's first transaction has no effect at all unless it pays its fee.
FIRST_NONCE_NEEDS_FEE = "first_nonce_needs_fee"

#: When an ABCI block has no room for every batch, the origin that has waited longest goes first.
LONGEST_WAIT_FIRST = "longest_wait_first"

#: What a new chain lists, and an upgrade adds, in alphabetical order.
RULES = (FIRST_NONCE_NEEDS_FEE, LONGEST_WAIT_FIRST)

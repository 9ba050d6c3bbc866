from ledger.primitives.list_tree import HASH_BYTES, list_proof, list_root

__all__ = ["HASH_BYTES", "list_proof", "list_root"]

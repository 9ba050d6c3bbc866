"""Agreement on one slot, with a module for each subprotocol.

"The paper" is Blum, Katz and Loss, "Network-Agnostic State Machine Replication".
"""

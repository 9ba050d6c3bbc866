"""The application interface and kit. Internal: import its public names from `ledger`."""

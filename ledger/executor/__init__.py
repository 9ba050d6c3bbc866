"""The process that runs the application and keeps receipts, and the handle on it."""

"""The test kit: runs an application in the calling process, with no node and no network."""

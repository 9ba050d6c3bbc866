"""The page that every node serves at `/`. It reads the same HTTP API as any other client."""

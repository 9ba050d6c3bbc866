"""Which state key a query reads. A verifying client works this out itself, trusting no node."""

MAX_KEY_BYTES = 4096
#: Given a path as its data, the kit answers with other paths if that one leads nowhere.
OTHER_PATHS_QUERY = "/.paths"


def state_key(path: str, data: bytes) -> bytes:
    """`/kv` with the data `a` reads `kv/a`; `/count` with no data reads `count`."""
    name = path.removeprefix("/").encode(errors="surrogatepass")
    return name + b"/" + data if data else name

"""A loopback TCP proxy that delays or cuts what passes through, to put faults on real links."""

import asyncio
import threading
from contextlib import suppress


class Proxies:
    """Runs in a thread of its own. `delay_s` applies to each direction, and may be changed."""

    def __init__(self, delay_s=0.0):
        self.delay_s = delay_s
        self._cut = set()
        self._servers = []
        self._connections = {}

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def add(self, name, target_port):
        """Return a port that leads to the target."""

        async def listen():
            server = await asyncio.start_server(
                lambda reader, writer: self._relay(name, target_port, reader, writer), "127.0.0.1"
            )
            self._servers.append(server)
            return server.sockets[0].getsockname()[1]

        return self._call(listen())

    def between(self, cluster, index):
        """Return the environment that sends a node's outgoing links through proxies.

        Whichever of a pair dials, its proxy is named by their indexes in ascending order.
        """
        ports = {
            peer: self.add((min(index, peer), max(index, peer)), cluster.peer_port(peer))
            for peer in range(len(cluster.homes))
            if peer != index
        }
        addresses = [f"node{peer}=127.0.0.1:{port}" for peer, port in ports.items()]
        return {"LEDGER_PEERS_ADDRESSES": ",".join(addresses)} if addresses else {}

    def cut(self, names):
        """Reset these proxies' connections and refuse new ones. All other proxies work again."""

        async def cut():
            self._cut = set(names)
            for task, name in self._connections.items():
                if name in self._cut:
                    task.cancel()

        self._call(cut())

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _close(self):
        for server in self._servers:
            server.close()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _relay(self, name, target_port, reader, writer):
        self._connections[asyncio.current_task()] = name
        writers = [writer]
        try:
            with suppress(OSError, asyncio.CancelledError):
                if name not in self._cut:
                    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target_port)
                    writers.append(far_writer)
                    await asyncio.gather(
                        self._pass(reader, far_writer), self._pass(far_reader, writer)
                    )
        finally:
            del self._connections[asyncio.current_task()]
            for each in writers:
                each.transport.abort()

    async def _pass(self, reader, writer):
        chunks = asyncio.Queue(1024)

        async def read():
            with suppress(OSError):
                while chunk := await reader.read(65536):
                    await chunks.put((self._loop.time() + self.delay_s, chunk))
            await chunks.put((0, b""))

        reading = asyncio.create_task(read())
        try:
            while (next_up := await chunks.get())[1]:
                await asyncio.sleep(next_up[0] - self._loop.time())
                writer.write(next_up[1])
                await writer.drain()
        finally:
            reading.cancel()
            writer.close()

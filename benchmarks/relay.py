"""A TCP relay on loopback that stands for a bad link: slow, late, or cut. It counts the bytes that it carries."""

import contextlib
import heapq
import itertools
import math
import select
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Self


class Relay:
    """Forwards to one port of 127.0.0.1 and to nowhere else. With `proxy`, it first takes an HTTP CONNECT.

    `budget` gives the bytes after which a connection is cut. `rate` is in bytes a second and `delay` in seconds,
    each way. What has to wait is queued without limit, as by the worst of routers.
    """

    def __init__(
        self,
        target: int,
        budget: Callable[[], float] = lambda: math.inf,
        *,
        proxy: bool = False,
        rate: float = math.inf,
        delay: float = 0.0,
    ) -> None:
        self._rate, self._delay, self._counting = rate, delay, threading.Lock()
        self.carried: Counter[str] = Counter()  # bytes "up" to the target and "down" from it, with TLS's own
        self._target, self._budget, self._proxy = target, budget, proxy
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open: set[socket.socket] = set()
        self.port: int = self._listener.getsockname()[1]
        self.cuts = 0
        self.requests: list[str] = []  # the first line of each CONNECT
        self.seen = bytearray()  # the first mebibyte that passed

    def __enter__(self) -> Self:
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._listener, contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self.cut()

    def cut(self) -> None:
        for connection in self._open.copy():
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
                self.cuts += 1

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, caller: socket.socket) -> None:
        with contextlib.suppress(OSError), caller, socket.create_connection(("127.0.0.1", self._target)) as server:
            self._open.add(caller)
            if self._proxy:
                self.requests.append(caller.recv(4096).decode().partition("\r\n")[0])
                caller.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            self._forward(caller, server)
        self._open.discard(caller)

    def _forward(self, caller: socket.socket, server: socket.socket) -> None:
        for end in (caller, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        left, free_at = self._budget(), {caller: 0.0, server: 0.0}
        on_the_way: list[tuple[float, int, socket.socket, bytes]] = []  # a heap, by the time of arrival
        sources, order = [caller, server], itertools.count()
        while left > 0:
            wait = max(on_the_way[0][0] - time.monotonic(), 0) if on_the_way else None
            for source in select.select(sources, [], [], wait)[0]:
                data = source.recv(int(min(65_536, self._rate / 10)))
                if not data:
                    sources.remove(source)
                free_at[source] = max(free_at[source], time.monotonic()) + len(data) / self._rate
                heapq.heappush(on_the_way, (free_at[source] + self._delay, next(order), source, data))
            while left > 0 and on_the_way and on_the_way[0][0] <= time.monotonic():
                _, _, source, data = heapq.heappop(on_the_way)
                if not data:
                    return
                data = data[: math.ceil(min(left, len(data)))]
                (server if source is caller else caller).sendall(data)
                self.seen += data[: max((1 << 20) - len(self.seen), 0)]
                with self._counting:
                    self.carried["up" if source is caller else "down"] += len(data)
                left -= len(data)
        self.cuts += 1

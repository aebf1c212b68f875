"""A TCP relay on loopback that can cut its connections: all at once, or one after so many bytes."""

import contextlib
import select
import socket
import threading
from collections.abc import Callable
from typing import Self


class Relay:
    """It forwards to one port of 127.0.0.1 and to nowhere else. With `proxy`, it first takes an HTTP CONNECT."""

    def __init__(self, target: int, budget: Callable[[], float] = lambda: float("inf"), *, proxy: bool = False) -> None:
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
        left = self._budget()
        while left > 0:
            for source in select.select([caller, server], [], [])[0]:
                data = source.recv(int(min(max(left, 1), 65_536)))
                if not data:
                    return
                (server if source is caller else caller).sendall(data)
                self.seen += data[: max((1 << 20) - len(self.seen), 0)]
                left -= len(data)
        self.cuts += 1

"""A page that counts its visitors in Redis."""

import os
import socket
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PASSWORD = Path("/run/secrets/redis_password").read_bytes().rstrip(b"\n")


def encode(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


def count_visit() -> int:
    with socket.create_connection(("redis", 6379), timeout=10) as redis, redis.makefile() as answers:
        redis.sendall(encode(b"AUTH", PASSWORD) + encode(b"INCR", b"visits"))
        _, count = answers.readline(), answers.readline()
    if not count.startswith(":"):
        raise ConnectionError(f"Redis answered {count!r}")
    return int(count[1:])


class Page(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        if self.path != "/":
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        try:
            visitor = count_visit()
        except OSError as error:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, explain=str(error))
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(
            f"{os.environ['GREETING']}, visitor {visitor}, from {socket.gethostname()}\n".encode()
        )


ThreadingHTTPServer(("", 8000), Page).serve_forever()

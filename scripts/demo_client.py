"""The demo's client, which runs inside the lab: `get ADDRESS` or `hold ADDRESS`."""

import itertools
import select
import socket
import sys
import time

PROBE_INTERVAL = 0.005
PATIENCE = 60


def connect(address: str, port: int) -> socket.socket:
    """Tries again while the server in the guest is starting."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return socket.create_connection((address, port), timeout=PATIENCE)
        except ConnectionRefusedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def get(address: str) -> None:
    for _ in range(3):
        with connect(address, 8080) as connection:
            connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
            print(connection.makefile().read().partition("\n\n")[2], end="")


def hold(address: str) -> None:
    """Has a byte echoed every 5 ms until standard input closes, and reports the longest silence."""
    with connect(address, 7) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(b".")
        connection.recv(1)
        print(f"The client is connected to {address}, and has a byte echoed every 5 ms.", flush=True)
        sent, echoed, replies = 0, 0, [time.monotonic()]
        give_up_at = replies[0] + 10 * PATIENCE
        next_probe, is_sending = replies[0], True
        while is_sending or echoed < sent:
            now = time.monotonic()
            if now > give_up_at or now - replies[-1] > PATIENCE:
                sys.exit("The connection went silent.")
            if is_sending and now >= next_probe:
                connection.sendall(b".")
                sent, next_probe = sent + 1, now + PROBE_INTERVAL
                is_sending = not select.select([sys.stdin], [], [], 0)[0]
            if select.select([connection], [], [], max(0, next_probe - now) if is_sending else 1)[0]:
                if not (data := connection.recv(4096)):
                    sys.exit("The connection was closed.")
                echoed += len(data)
                replies.append(time.monotonic())
    gap = max(later - earlier for earlier, later in itertools.pairwise(replies))
    print(f"The connection survived: all {sent} bytes came back. The longest gap was {gap * 1000:.0f} ms.")


if __name__ == "__main__":
    {"get": get, "hold": hold}[sys.argv[1]](sys.argv[2])

"""Network namespaces that a test can serve and call from. They have no names, so they end with it."""

import contextlib
import fcntl
import json
import os
import socket
import struct
import subprocess
import threading

from tests.harness import netns
from tests.harness.waiting import eventually

PATIENCE = 10
ECHO_PORT = 7000


def wait_until(condition):
    eventually(condition, PATIENCE, interval=0.01)


def in_background(function, *arguments):
    def run():
        with contextlib.suppress(OSError):  # its socket is closed at the end of the test
            function(*arguments)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


class Conversation:
    """A connection to an echo server, which begins by saying who it is and whom it sees."""

    def __init__(self, connection):
        self.connection = connection
        self.server, self.seen_as = connection.recv(100).decode().split()

    def echoes(self, message=b"hello"):
        sender = in_background(self.connection.sendall, message)
        received = bytearray()
        while len(received) < len(message) and (part := self.connection.recv(1 << 16)):
            received += part
        sender.join()
        return received == message


class Namespace:
    def __init__(self, name, cleanup):
        self.name, self.cleanup = name, cleanup
        with netns.nameless():
            self.descriptor = os.open(netns.CURRENT, os.O_RDONLY)
        cleanup.callback(os.close, self.descriptor)
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        self.ip("link set lo up")

    def entered(self):
        return netns.entered(self.path)

    def run(self, *command, stdin=None):
        with self.entered():
            return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, text=True, check=True).stdout

    def ip(self, *commands):
        self.run("ip", "-batch", "-", stdin="\n".join(commands))

    def links(self):
        return {link["ifname"]: link for link in json.loads(self.run("ip", "-json", "link"))}

    def socket(self, kind=socket.SOCK_STREAM, family=socket.AF_INET, protocol=0):
        with self.entered():
            made = self.cleanup.enter_context(socket.socket(family, kind, protocol))
        made.settimeout(PATIENCE)
        return made

    def udp(self, address="0.0.0.0", port=0):
        made = self.socket(socket.SOCK_DGRAM)
        made.bind((address, port))
        return made

    def open_tap(self, name):
        with self.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(tap, 0x400454CA, struct.pack("16sH22x", name.encode(), 0x1002))
        return tap

    def serve_echo(self, port=ECHO_PORT):
        def converse(connection, client):
            with connection:
                connection.sendall(f"{self.name} {client[0]}".encode())
                while data := connection.recv(1 << 16):
                    connection.sendall(data)

        def accept():
            while True:
                in_background(converse, *listener.accept())

        listener = self.socket()
        listener.settimeout(None)
        listener.bind(("0.0.0.0", port))
        listener.listen()
        self.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)
        in_background(accept)

    def serve_datagrams(self):
        def answer():
            while (sender := server.recvfrom(1 << 16))[1]:
                server.sendto(f"{self.name} {sender[1][0]} ".encode() + sender[0], sender[1])

        def stop():
            with contextlib.suppress(OSError):  # it is not connected, but its reader is woken
                server.shutdown(socket.SHUT_RDWR)

        server = self.udp(port=ECHO_PORT)
        server.settimeout(None)
        self.cleanup.callback(stop)
        in_background(answer)

    def call(self, address, port=ECHO_PORT, patience=PATIENCE):
        connection = self.socket()
        connection.settimeout(patience)
        connection.connect((address, port))
        connection.settimeout(PATIENCE)
        return Conversation(connection)

    def capture(self, interface):
        """Returns a function that gives the frames seen since its last call."""
        tap = self.socket(socket.SOCK_RAW, socket.AF_PACKET)
        tap.bind((interface, 3))  # every protocol, both directions
        tap.setblocking(False)

        def frames():
            seen = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    seen.append(tap.recv(1 << 16))
            return seen

        return frames

"""A program that resolves a name with musl, and prints its addresses."""

import subprocess
import sys

_LOOKUP = """
#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>

int main(int count, char **words) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    if (count != 2 || getaddrinfo(words[1], NULL, &hints, &found))
        return 1;
    for (; found; found = found->ai_next)
        puts(inet_ntoa(((struct sockaddr_in *)found->ai_addr)->sin_addr));
}
"""


def build_musl_lookup(directory):
    source, program = directory / "lookup.c", directory / "lookup"
    source.write_text(_LOOKUP)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-linux-musl", "-static", "-Os", "-s"]
    subprocess.run([*compiler, "-o", program, source], check=True, timeout=300)
    return program

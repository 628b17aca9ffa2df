"""Programs for guests that busybox cannot stand in for, built against musl."""

import subprocess
import sys

LOOKUP = """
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

# Answers every datagram on port 53 with its argument.
UDP_SERVER = """
#include <netinet/in.h>
#include <string.h>

int main(int count, char **words) {
    struct sockaddr_in peer = {AF_INET, htons(53)};
    socklen_t size = sizeof peer;
    char byte;
    int server = socket(AF_INET, SOCK_DGRAM, 0);
    if (count != 2 || bind(server, (void *)&peer, size))
        return 1;
    while (recvfrom(server, &byte, 1, 0, (void *)&peer, &size) >= 0)
        sendto(server, words[1], strlen(words[1]), 0, (void *)&peer, size);
}
"""


def build_static(program, text):
    source = program.with_suffix(".c")
    source.write_text(text)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-linux-musl", "-static", "-Os", "-s"]
    subprocess.run([*compiler, "-o", program, source], check=True, timeout=300)
    return program

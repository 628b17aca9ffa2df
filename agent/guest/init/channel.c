#include "channel.h"

#include <fcntl.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "system.h"

/* SLIP's bytes. END never occurs inside a frame, so a reader can join the stream anywhere. */
enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };
enum { MAX_FRAME = 2 << 20, CHECKSUM_SIZE = 4 };

static int port, port_events;
static bool connected, escaping;
static Queue incoming, outgoing;
static uint32_t crc_table[256];

static void build_crc_table(void) {
    for (uint32_t byte = 0; byte < COUNT(crc_table); byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
        crc_table[byte] = crc;
    }
}

static uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t size) {
    crc = ~crc;
    while (size--)
        crc = crc >> 8 ^ crc_table[(crc ^ *bytes++) & 0xFF];
    return ~crc;
}

int channel_open(void) {
    build_crc_table();
    char path[64];
    if (!await_device("/sys/class/virtio-ports", "name", "ignite", path, sizeof path))
        die("cannot find the port to the host");
    port = open(path, O_RDWR | O_NONBLOCK | O_CLOEXEC);
    /* Edge-triggered, because the port reports a hang-up for as long as no agent is connected. */
    port_events = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event interest = {.events = EPOLLIN | EPOLLOUT | EPOLLET};
    if (port < 0 || epoll_ctl(port_events, EPOLL_CTL_ADD, port, &interest) < 0)
        die("cannot open the port to the host");
    return port_events;
}

static void end_frame(void (*handle)(Kind, Slice)) {
    if (incoming.size > CHECKSUM_SIZE) {
        const uint8_t *frame = queue_front(&incoming);
        size_t size = incoming.size - CHECKSUM_SIZE;
        uint32_t checksum = crc32(0, frame, size);
        if (memcmp(&checksum, frame + size, CHECKSUM_SIZE) == 0)
            handle(frame[0], (Slice){frame + 1, size - 1});
    }
    queue_drop(&incoming, incoming.size);
    escaping = false;
}

static void unescape(const uint8_t *from, const uint8_t *until) {
    if (incoming.size > MAX_FRAME)
        return; /* cut short, it fails its checksum */
    uint8_t *start = queue_reserve(&incoming, until - from), *to = start;
    for (; from < until; from++) {
        if (*from != ESCAPE)
            *to++ = !escaping ? *from : *from == ESCAPED_END ? END : ESCAPE;
        escaping = *from == ESCAPE;
    }
    incoming.size += to - start;
}

void channel_receive(void (*handle)(Kind, Slice)) {
    static uint8_t chunk[16384];
    struct epoll_event edge;
    epoll_wait(port_events, &edge, 1, 0);

    ssize_t size;
    while ((size = read(port, chunk, sizeof chunk)) > 0) {
        const uint8_t *from = chunk, *until = chunk + size, *end;
        for (; (end = memchr(from, END, until - from)); from = end + 1) {
            unescape(from, end);
            end_frame(handle);
        }
        unescape(from, until);
    }
    connected = size < 0; /* EAGAIN with an agent at the other end, end of file without */
}

static void send_escaped(const uint8_t *bytes, size_t size) {
    uint8_t *start = queue_reserve(&outgoing, 2 * size), *to = start;
    for (; size--; bytes++) {
        if (*bytes == END || *bytes == ESCAPE) {
            *to++ = ESCAPE;
            *to++ = *bytes == END ? ESCAPED_END : ESCAPED_ESCAPE;
        } else {
            *to++ = *bytes;
        }
    }
    outgoing.size += to - start;
}

void channel_send(Kind kind, Slice fields) {
    const uint8_t end = END, kind_byte = kind;
    uint32_t checksum = crc32(crc32(0, &kind_byte, 1), fields.bytes, fields.size);
    queue_append(&outgoing, &end, 1);
    send_escaped(&kind_byte, 1);
    send_escaped(fields.bytes, fields.size);
    send_escaped((const uint8_t *)&checksum, CHECKSUM_SIZE);
    queue_append(&outgoing, &end, 1);
}

void channel_flush(void) {
    ssize_t written;
    while (outgoing.size && (written = write(port, queue_front(&outgoing), outgoing.size)) > 0)
        queue_drop(&outgoing, written);
}

bool channel_connected(void) { return connected; }

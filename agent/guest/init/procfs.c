#include "procfs.h"

#include <fcntl.h>
#include <linux/mount.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PF_KTHREAD = 0x00200000 };

bool read_user_process(pid_t pid, ProcessStatus *status) {
    char path[32], line[1024] = "";
    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    int file = pid > 1 ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    bool readable = file >= 0 && read(file, line, sizeof line - 1) > 0;
    close_once(&file);
    char *opening = strchr(line, '('), *closing = strrchr(line, ')'); /* a name may hold anything */
    if (!readable || !opening || !closing)
        return false;
    snprintf(status->name, sizeof status->name, "%.*s", (int)(closing - opening - 1), opening + 1);
    unsigned long long flags, user, system;
    if (sscanf(closing + 1,
               " %c %d %*d %*d %d %*d %llu %*u %*u %*u %*u %llu %llu %*d %*d %*d %*d %llu %*d %llu %*u %llu",
               &status->state, &status->parent, &status->terminal, &flags, &user, &system, &status->threads,
               &status->start_ticks, &status->resident_pages) != 9)
        return false;
    status->cpu_ticks = user + system;
    return !(flags & PF_KTHREAD);
}

/* The kernel prints an address as 32-bit words in this machine's byte order. */
static bool is_loopback(const char *address) {
    static const char MAPPED[] = "0000000000000000FFFF0000";
    if (strncmp(address, MAPPED, strlen(MAPPED)) == 0)
        address += strlen(MAPPED);
    return strlen(address) == 8 ? strcmp(address + 6, "7F") == 0
                                : strcmp(address, "00000000000000000000000001000000") == 0;
}

static bool is_unfinished(unsigned state, unsigned unacknowledged) {
    if (state == TCP_FIN_WAIT1 || state == TCP_LAST_ACK || state == TCP_CLOSING)
        return unacknowledged > 1; /* the FIN counts as a byte */
    return state == TCP_SYN_RECV || state == TCP_ESTABLISHED || state == TCP_CLOSE_WAIT;
}

static void survey_table(const char *path, Queue *listening, Queue *unfinished) {
    FILE *table = fopen(path, "re");
    if (!table)
        return; /* a kernel without IPv6 */
    for (char line[256], local[33], remote[33]; fgets(line, sizeof line, table);) {
        uint16_t port;
        unsigned state, unacknowledged;
        if (sscanf(line, "%*u: %32[0-9A-F]:%hx %32[0-9A-F]:%*x %x %x", local, &port, remote, &state,
                   &unacknowledged) != 5 ||
            is_loopback(local))
            continue;
        if (state == TCP_LISTEN)
            queue_append(listening, &port, sizeof port);
        else if (is_unfinished(state, unacknowledged) && !is_loopback(remote) && strcmp(local, remote) != 0)
            queue_append(unfinished, &port, sizeof port);
    }
    fclose(table);
}

static uint16_t take_port(Queue *ports) {
    uint16_t port;
    memcpy(&port, queue_front(ports), sizeof port);
    queue_drop(ports, sizeof port);
    return port;
}

uint64_t survey_sockets(Queue *ports) {
    static Queue listening, unfinished;
    survey_table("/proc/net/tcp", &listening, &unfinished);
    survey_table("/proc/net/tcp6", &listening, &unfinished);
    uint8_t is_open[(UINT16_MAX + 1) / 8] = {0};
    while (listening.size) {
        uint16_t port = take_port(&listening);
        if (!(is_open[port / 8] >> port % 8 & 1))
            queue_append(ports, &port, sizeof port);
        is_open[port / 8] |= 1 << port % 8;
    }
    uint64_t busy = 0;
    while (unfinished.size) {
        uint16_t port = take_port(&unfinished);
        busy += is_open[port / 8] >> port % 8 & 1;
    }
    return busy;
}

int mount_privately(const char *type, const char *source) {
    int context = syscall(SYS_fsopen, type, FSOPEN_CLOEXEC), root = -1;
    if (context >= 0 && syscall(SYS_fsconfig, context, FSCONFIG_SET_STRING, "source", source, 0) == 0 &&
        syscall(SYS_fsconfig, context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0)
        root = syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC, 0);
    close_once(&context);
    return root;
}

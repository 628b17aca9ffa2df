#include "base.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/reboot.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

static int console = -1;

bool fail(Failure *failure, int exit_code, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(failure->text, sizeof failure->text, format, arguments);
    va_end(arguments);
    failure->exit_code = exit_code;
    return false;
}

bool fail_errno(Failure *failure, const char *format, ...) {
    const char *cause = strerror(errno);
    char action[300];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(action, sizeof action, format, arguments);
    va_end(arguments);
    return fail(failure, EXIT_SETUP_FAILED, "%s: %s", action, cause);
}

/* Descriptors 1 and 2 later become the workload's, so the console needs one of its own. */
void console_open(void) { console = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 3); }

void console_say(const char *format, ...) {
    char line[600];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    dprintf(console, "ignite-init: %s\n", line);
}

void die(const char *what) {
    console_say("%s: %s", what, strerror(errno));
    tcdrain(console);
    if (getpid() == 1)
        reboot(RB_AUTOBOOT); /* the VMM exits instead of rebooting */
    _exit(EXIT_SETUP_FAILED);
}

void *allocated(void *memory) {
    if (!memory)
        die("cannot allocate memory");
    return memory;
}

void close_once(int *descriptor) {
    if (*descriptor >= 0)
        close(*descriptor);
    *descriptor = -1;
}

bool write_text(const char *path, const char *text) {
    int file = open(path, O_WRONLY | O_CLOEXEC);
    bool written = file >= 0 && write(file, text, strlen(text)) >= 0;
    close_once(&file);
    return written;
}

static int64_t clock_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

int64_t monotonic_ms(void) { return clock_ns(CLOCK_MONOTONIC) / 1000000; }
int64_t wall_clock_ns(void) { return clock_ns(CLOCK_REALTIME); }

uint8_t *queue_reserve(Queue *queue, size_t size) {
    size_t needed = queue->size + size;
    if (!queue->memory || queue->start + needed > queue->capacity) {
        if (queue->start)
            memmove(queue->memory, queue_front(queue), queue->size);
        queue->start = 0;
        /* The slack keeps a full queue from being moved on every append. */
        size_t roomy = needed + needed / 2 + 64;
        if (roomy > queue->capacity) {
            queue->memory = allocated(realloc(queue->memory, roomy));
            queue->capacity = roomy;
        }
    }
    return queue_front(queue) + queue->size;
}

void queue_append(Queue *queue, const void *bytes, size_t size) {
    if (size)
        memcpy(queue_reserve(queue, size), bytes, size);
    queue->size += size;
}

void queue_drop(Queue *queue, size_t size) {
    queue->size -= size;
    /* Reusing the front dirties fewer pages, and a migration must copy each dirty page. */
    queue->start = queue->size ? queue->start + size : 0;
}

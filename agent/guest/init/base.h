/* What every part of init uses: the console, failure reports, clocks and a byte queue. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PRINTF(format_index) __attribute__((format(printf, format_index, format_index + 1)))
#define COUNT(array) (sizeof(array) / sizeof(*(array)))
#define NS_PER_SECOND 1000000000LL

/* Docker's exit codes for a command that never ran. */
enum { EXIT_SETUP_FAILED = 125, EXIT_CANNOT_EXECUTE = 126, EXIT_NOT_FOUND = 127 };

typedef struct {
    int exit_code; /* 0 while nothing has failed */
    char text[400];
} Failure;

/* Both return false, so that a step can end with `return fail(...)`. */
PRINTF(3) bool fail(Failure *failure, int exit_code, const char *format, ...);
PRINTF(2) bool fail_errno(Failure *failure, const char *format, ...);

void console_open(void);
PRINTF(1) void console_say(const char *format, ...);
/* Says why, with errno, and ends the VM. */
_Noreturn void die(const char *what);

void *allocated(void *memory);
void close_once(int *descriptor);
bool write_text(const char *path, const char *text);
int64_t monotonic_ms(void);
int64_t wall_clock_ns(void);

typedef struct {
    uint8_t *memory;
    size_t start, size, capacity;
} Queue;

static inline uint8_t *queue_front(const Queue *queue) { return queue->memory + queue->start; }
/* Room for `size` bytes at the back. The caller adds what it used to `queue->size`. */
uint8_t *queue_reserve(Queue *queue, size_t size);
void queue_append(Queue *queue, const void *bytes, size_t size);
void queue_drop(Queue *queue, size_t size);

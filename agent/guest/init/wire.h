/* The vocabulary of the channel, and its tagged fields. agent/guest/wire.py is the other side.
 * Running guests outlive agent upgrades: add numbers, never reuse one. */
#pragma once

#include "base.h"

#define CONTRACT_VERSION 1
/* Goes up when requests gain tags that the agent cannot let an older init skip. */
#define LEVEL 1

typedef enum {
    KIND_HELLO = 1,
    KIND_BOOT = 2,
    KIND_EXEC = 3,
    KIND_READ = 4,
    KIND_ACKNOWLEDGE = 5,
    KIND_DETACH = 6,
    KIND_WRITE = 7,
    KIND_CLOSE_INPUT = 8,
    KIND_SIGNAL = 9,
    KIND_RELEASE = 10,
    KIND_SET_CLOCK = 11,
    KIND_CONFIGURE = 12,
    KIND_FREEZE = 13,
    KIND_SOCKETS = 14,
    KIND_RESIZE = 15,
    KIND_RENEW = 16,
    KIND_DONE = 128,
    KIND_FAILED = 129,
} Kind;

typedef enum {
    TAG_REQUEST = 1,
    TAG_VERSION = 2,
    TAG_BOOTED = 3,
    TAG_PROCESS = 4,
    TAG_OFFSET = 5,
    TAG_DATA = 6,
    TAG_SIGNAL = 7,
    TAG_TIME = 8,
    TAG_ERROR = 9,
    TAG_TEXT = 10,
    TAG_EXIT_CODE = 11,
    TAG_ARGUMENT = 12,
    TAG_VARIABLE = 13,
    TAG_WORKDIR = 14,
    TAG_USER = 15,
    TAG_STDIN = 16,
    TAG_HOSTNAME = 17,
    TAG_ENTROPY = 18,
    TAG_FILE = 19,
    TAG_PATH = 20,
    TAG_INTERFACE = 21,
    TAG_MAC = 22,
    TAG_MTU = 23,
    TAG_ADDRESS = 24,
    TAG_NETMASK = 25,
    TAG_GATEWAY = 26,
    TAG_ON_LINK = 27,
    TAG_MOUNT = 28,
    TAG_TYPE = 29,
    TAG_SOURCE = 30,
    TAG_READ_ONLY = 31,
    TAG_SEED = 32,
    TAG_SIZE = 33,
    TAG_OWNER = 34,
    TAG_GROUP = 35,
    TAG_MODE = 36,
    TAG_CARD = 37,
    TAG_IDLE = 39,
    TAG_LEVEL = 40,
    TAG_TTY = 41,
    TAG_ROWS = 42,
    TAG_COLUMNS = 43,
    TAG_WHOLE_GROUP = 44,
    TAG_FROZEN = 45,
    TAG_COUNT = 46,
    TAG_WRITER = 47,
    TAG_JOB = 48,
    TAG_FOLLOW_LINK = 49,
    TAG_KEEP_OWNERS = 50,
    TAG_ONE_ITEM = 51,
    TAG_BOOT_ID = 52,
} Tag;

typedef enum { RECORD_STDOUT = 1, RECORD_STDERR = 2, RECORD_EXIT = 3 } RecordKind;

typedef struct __attribute__((packed)) {
    uint8_t kind;
    int64_t time_ns;
    uint32_t size;
} RecordHeader;

/* A run of fields, or the value of one. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
} Slice;

/* Finds the next field with this tag, and moves `fields` past it. */
bool field_next(Slice *fields, Tag tag, Slice *value);
/* An absent field reads as empty, or as 0. */
Slice field_bytes(Slice fields, Tag tag);
uint64_t field_number(Slice fields, Tag tag);
/* A copy, which the caller frees. */
char *slice_text(Slice value);

void put_bytes(Queue *message, Tag tag, const void *bytes, size_t size);
void put_number(Queue *message, Tag tag, uint64_t number);

/* Jobs that a child of init does with init's own code. Each has the streams and the life of an exec. */
#pragma once

#include "wire.h"

#define HELPER_NAME "ignite-helper"

typedef enum {
    JOB_PACK = 1,      /* writes a tar of the first PATH, in which it is named as the second */
    JOB_UNPACK = 2,    /* reads a tar into the directory PATH or, with ONE_ITEM, copies to PATH as cp does */
    JOB_CHANGES = 3,   /* writes the writable layer as an OCI layer, without the PATHs */
    JOB_PROCESSES = 4, /* writes JSON */
    JOB_USAGE = 5,     /* writes JSON, after measuring for a second */
    JOB_SYNC = 6,      /* flushes the file systems */
    JOB_LIST = 7,      /* writes, for each file, what tells its versions apart, a space, its path and a NUL */
} Job;

/* Exit codes. agent/remote/helpers.py turns them into errors. */
typedef enum { JOB_FAILED = 1, JOB_NOT_FOUND = 2, JOB_BAD_INPUT = 3 } JobFailure;

_Noreturn void helper_run(Slice spec);
/* Both end the helper. The second says "cannot VERB PATH", and why. */
PRINTF(2) _Noreturn void give_up(JobFailure code, const char *format, ...);
_Noreturn void cannot(const char *verb, const char *path);
PRINTF(1) char *formatted(const char *format, ...);

void pack_path(Slice spec);
void pack_changes(Slice spec);
void unpack(Slice spec);
void list_files(void);
void report_processes(void);
void report_usage(void);

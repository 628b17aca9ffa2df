/* The workload and the execs: their lives, and the bytes held on their way in and out. */
#pragma once

#include <poll.h>
#include <sys/types.h>

#include "wire.h"

enum { WORKLOAD = 0, MAX_PROCESSES = 257, POLLS_PER_PROCESS = 4 };

typedef enum {
    PROCESS_NEW,
    PROCESS_STARTING, /* forked; `report` tells whether exec succeeds */
    PROCESS_RUNNING,
    PROCESS_DRAINING, /* dead, with output still in its pipes */
    PROCESS_FINISHED, /* the exit record is in `output` */
} ProcessState;

typedef struct {
    int pipe;
    size_t allowance; /* how much more is read before the pipe is closed */
} OutputPipe;

typedef struct Process {
    struct Process *next;
    uint64_t id;
    ProcessState state;
    pid_t pid;
    int report;
    Failure failure;
    int32_t exit_code;

    OutputPipe streams[2];
    int64_t linger_until_ms; /* 0 unless the pipes of a dead process are being given time to close */
    Queue output;            /* records from `output_offset` on, kept until acknowledged */
    uint64_t output_offset;

    int input_pipe;
    Queue input;
    uint64_t input_offset; /* how much the host has sent in all */
    bool input_ended;

    bool attached;
    int64_t release_at_ms; /* 0 while attached */
} Process;

Process *process_find(uint64_t id);
/* NULL when there are too many. */
Process *process_create(uint64_t id);
void process_start(Process *process, Slice spec);
/* For a process whose `failure` is set, and which has no child. */
void process_never_started(Process *process);
void process_release(Process *process);

/* The retained output from `*offset` on, moved to the nearest offset that can be served. */
Slice process_output(const Process *process, uint64_t *offset);
void process_acknowledge(Process *process, uint64_t offset);

void processes_detach(void);
/* Fills `polls` and returns their number. Sets `timeout_ms` to the next deadline, or -1. */
size_t processes_watch(struct pollfd *polls, int *timeout_ms);
void processes_advance(bool host_connected);

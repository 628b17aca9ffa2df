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
    bool is_last_call; /* it is closed when it is empty, or when `allowance` more has been read */
    size_t allowance;
} OutputPipe;

typedef struct Process {
    struct Process *next;
    uint64_t id;
    ProcessState state;
    pid_t pid;   /* 0 once it is dead */
    pid_t group; /* 0 once its pipes have closed too */
    bool is_helper, pauses_workload;
    int terminal; /* the process's own side of it, held until it dies */
    bool has_terminal;
    int report;
    Failure failure;
    int32_t exit_code;

    OutputPipe streams[2];
    int64_t linger_until_ms; /* 0 unless the pipes of a dead process are being given time to close */
    Queue output;            /* records from `output_offset` on, kept until acknowledged */
    uint64_t output_offset;

    int input_pipe;
    Queue input;
    uint64_t input_offset; /* how much the present writer has sent in all */
    uint64_t writer;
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
/* Takes ROWS and COLUMNS from the fields. */
void process_resize(const Process *process, Slice fields);

/* The retained output from `*offset` on, moved to the nearest offset that can be served. */
Slice process_output(const Process *process, uint64_t *offset);
void process_acknowledge(Process *process, uint64_t offset);

/* A helper may keep them frozen for longer. On failure sets errno. */
bool processes_set_paused(bool paused);
bool processes_are_paused(void);
void processes_detach(void);
/* Ends the helpers, and leaves the execs to run on as abandoned ones that nobody can attach to. */
void processes_disown(void);
/* Fills `polls` and returns their number. Sets `timeout_ms` to the next deadline, or -1. */
size_t processes_watch(struct pollfd *polls, int *timeout_ms);
void processes_advance(bool host_connected);

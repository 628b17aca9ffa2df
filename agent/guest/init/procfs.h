/* What the kernel says about the processes and the sockets in the guest. */
#pragma once

#include <stdio.h>
#include <sys/types.h>

#include "base.h"

typedef struct {
    char name[64], state;
    int parent, terminal;
    unsigned long long cpu_ticks, start_ticks, threads, resident_pages;
} ProcessStatus;

/* False for init, for a thread of the kernel's, and for a process that is gone. */
bool read_user_process(pid_t pid, ProcessStatus *status);
/* Appends the ports that accept TCP from outside, each a uint16_t. Counts the unfinished connections. */
uint64_t survey_sockets(Queue *ports);

/* A mount that is attached nowhere, which the workload cannot see or cover. -1 on failure. */
int mount_privately(const char *type, const char *source);

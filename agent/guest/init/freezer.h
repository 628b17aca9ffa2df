/* Pauses the user's processes with the cgroup freezer, which they cannot notice and SIGKILL overrides. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Does nothing if they are in that state already. On failure sets errno, and leaves them running. */
bool freezer_set(bool frozen, bool (*is_exempt)(pid_t));

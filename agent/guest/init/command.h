/* Turns a forked child into the user's command, by Docker's rules. */
#pragma once

#include "wire.h"

/* Returns only on failure. Descriptors 0 to 2 are in place already. */
void command_execute(Slice spec, bool create_workdir, Failure *failure);

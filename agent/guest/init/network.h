/* The network cards. One that is on a network is called ethN, and any other spareN. */
#pragma once

#include "wire.h"

bool network_start(void);
/* Both take the whole list of interfaces. The first has the default route. */
bool network_matches(Slice fields);
bool network_configure(Slice fields, Failure *failure);

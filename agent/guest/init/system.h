/* The machine around the workload: drivers, file systems, clock and network. */
#pragma once

#include "wire.h"

enum { MAX_LINK_HOPS = 40 };

/* All that comes before the contract. Clones share its result, so it reads no disk. */
void system_start(void);
bool system_apply_contract(Slice contract, Failure *failure);
/* Takes what the contract has no room for, before it, and changes of network, after it. */
bool system_configure(Slice fields, Failure *failure);
/* After a restore: the time, random state and network, and with a host name all that names the VM. */
bool system_renew(Slice fields, Failure *failure);
bool system_set_clock(uint64_t time_ns);

/* Gives the /dev path of the device in a sysfs class whose attribute has this value. */
bool await_device(const char *class, const char *attribute, const char *value, char *path, size_t size);
bool make_directories(const char *path);

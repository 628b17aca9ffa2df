/* What the user mounts: volumes, the host's files, tmpfs, secrets and configs. */
#pragma once

#include <sys/mount.h>

#include "wire.h"

enum { INERT = MS_NOSUID | MS_NODEV | MS_NOEXEC };

/* A disk is a sparse file that reads as zeros. Zeroing its inode tables would only fill it,
 * and reading all its bitmaps ahead would only slow the start. */
#define DISK_OPTIONS "noinit_itable,no_prefetch_block_bitmaps"

/* Before the contract: keeps a file in memory, for a mount to name as its source. */
bool mounts_hold_file(Slice file, Failure *failure);
/* Inside the image's root, so that its links resolve there. The host lists parents first. */
bool mounts_apply(Slice contract, Failure *failure);

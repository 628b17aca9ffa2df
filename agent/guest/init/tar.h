/* Tar headers on standard output and input: ustar, with PAX records for whatever does not fit. */
#pragma once

#include "base.h"

enum { TAR_BLOCK = 512 };
enum { TAR_FILE = '0', TAR_HARD_LINK, TAR_SYMLINK, TAR_CHARACTER, TAR_BLOCK_DEVICE, TAR_DIRECTORY, TAR_FIFO };

typedef struct {
    char type;
    char *name, *target;
    uint64_t mode, uid, gid, size, major, minor;
    int64_t mtime;
} TarEntry;

/* Adds a PAX record to the next header. */
void tar_add_record(const char *key, const void *value, size_t size);
void tar_write_header(const TarEntry *entry);
void tar_write_padding(uint64_t size);
void tar_write_end(void);

/* False at the end of the archive. The caller frees the name and the target. */
bool tar_read_header(TarEntry *entry);
void tar_read(void *bytes, size_t size);
void tar_skip_padding(uint64_t size);

/* Extracts a tar from the user. Links are followed as the workload would follow them. */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "helpers.h"
#include "system.h"
#include "tar.h"

static bool keeps_owners;
static char *new_top;     /* replaces the first part of every name, if the one item gets a new name */
static char *draft;       /* what is being made, until it is whole and takes its place */
static Queue directories; /* of TarEntry: filling a directory changes its time, so that is set last */

static void discard_draft(void) {
    if (draft)
        unlink(draft);
}

static char *parent_of(const char *path) {
    char *copy = formatted("%s", path), *parent = formatted("%s", dirname(copy));
    free(copy);
    return parent;
}

/* Follows a link even to something that is not there yet. */
static char *behind_links(char *path) {
    char target[PATH_MAX];
    ssize_t size;
    for (int hops = 0; hops < MAX_LINK_HOPS && (size = readlink(path, target, sizeof target)) > 0; hops++)
        path = formatted("%s/%.*s", *target == '/' ? "" : parent_of(path), (int)size, target);
    return path;
}

/* The rules of `docker cp`, for an absolute path. */
static void enter_destination(char *path, const TarEntry *item) {
    if (chdir(path) == 0)
        return;
    bool wants_directory = path[strlen(path) - 1] == '/' || !strcmp(strrchr(path, '/'), "/.");
    if (!item || (errno != ENOENT && errno != ENOTDIR) || (wants_directory && item->type != TAR_DIRECTORY))
        cannot("copy into the directory", path);
    for (size_t end = strlen(path); end > 1 && (path[end - 1] == '/' || !strcmp(path + end - 2, "/."));)
        path[--end] = '\0';
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        give_up(JOB_FAILED, "\"%.300s\" is neither a directory nor a regular file", path);
    path = behind_links(path);
    if (chdir(parent_of(path)) < 0)
        cannot("copy into the directory", parent_of(path));
    new_top = basename(path);
}

static void localize(char **name) {
    char *padded = formatted("/%s/", *name);
    if (strstr(padded, "/../"))
        give_up(JOB_BAD_INPUT, "the archive's entry \"%.300s\" leads out of the destination", *name);
    free(padded);
    const char *rest = *name + strspn(*name, "/");
    char *local =
        new_top ? formatted("%s%s", new_top, strchrnul(rest, '/')) : formatted("%s", *rest ? rest : ".");
    for (size_t end = strlen(local); local[end - 1] == '/';)
        local[--end] = '\0';
    free(*name);
    *name = local;
}

static void set_time(const char *path, const TarEntry *entry) {
    struct timespec times[2] = {{.tv_sec = entry->mtime}, {.tv_sec = entry->mtime}};
    utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW);
}

static void set_attributes(const char *path, const TarEntry *entry) {
    /* In this order, because a change of owner clears the setuid bit. */
    if (keeps_owners && lchown(path, entry->uid, entry->gid) < 0)
        cannot("set the owner of", entry->name);
    if (entry->type != TAR_SYMLINK && chmod(path, entry->mode) < 0)
        cannot("set the mode of", entry->name);
    set_time(path, entry);
}

static bool write_file(const TarEntry *entry) {
    static char chunk[64 << 10];
    int descriptor = open(draft, O_WRONLY | O_CREAT | O_EXCL, 0600);
    FILE *file = descriptor < 0 ? NULL : fdopen(descriptor, "w");
    if (!file)
        return false;
    for (uint64_t left = entry->size, size; left; left -= size) {
        tar_read(chunk, size = MIN(left, sizeof chunk));
        if (fwrite(chunk, size, 1, file) != 1)
            return false;
    }
    tar_skip_padding(entry->size);
    return fclose(file) == 0;
}

static bool make_draft(const TarEntry *entry) {
    if (entry->type == TAR_FILE)
        return write_file(entry);
    if (entry->type == TAR_SYMLINK)
        return symlink(entry->target, draft) == 0;
    if (entry->type == TAR_HARD_LINK)
        return link(entry->target, draft) == 0;
    mode_t type = entry->type == TAR_FIFO ? S_IFIFO : entry->type == TAR_CHARACTER ? S_IFCHR : S_IFBLK;
    return mknod(draft, type, makedev(entry->major, entry->minor)) == 0;
}

static void make_leaf(const TarEntry *entry) {
    char *parent = parent_of(entry->name);
    draft = formatted("%s/.ignite-cp-%d", parent, getpid());
    discard_draft();
    if (!make_directories(parent) || !make_draft(entry))
        cannot("write", entry->name);
    if (entry->type != TAR_HARD_LINK)
        set_attributes(draft, entry);
    if (rename(draft, entry->name) < 0)
        cannot("replace", entry->name);
    discard_draft(); /* rename leaves it if both are links to one file */
    free(draft);
    free(parent);
    draft = NULL;
}

static void make_directory(TarEntry entry) {
    struct stat status;
    if (!make_directories(entry.name) || lstat(entry.name, &status) < 0)
        cannot("copy a directory to", entry.name);
    if (!strcmp(entry.name, ".") || S_ISLNK(status.st_mode))
        return; /* only its content was asked for */
    set_attributes(entry.name, &entry);
    entry.name = formatted("%s", entry.name);
    queue_append(&directories, &entry, sizeof entry);
}

void unpack(Slice spec) {
    /* A release raises both. It also ends the input, which gets the draft removed. */
    signal(SIGHUP, SIG_IGN);
    signal(SIGPIPE, SIG_IGN);
    atexit(sync); /* a VM that was booted for this is powered off next */
    atexit(discard_draft);
    keeps_owners = field_number(spec, TAG_KEEP_OWNERS);
    TarEntry entry;
    bool has_entry = tar_read_header(&entry);
    enter_destination(slice_text(field_bytes(spec, TAG_PATH)),
                      has_entry && field_number(spec, TAG_ONE_ITEM) ? &entry : NULL);
    for (; has_entry; has_entry = tar_read_header(&entry)) {
        localize(&entry.name);
        if (entry.type == TAR_HARD_LINK)
            localize(&entry.target);
        if (entry.type == TAR_DIRECTORY)
            make_directory(entry);
        else
            make_leaf(&entry);
        free(entry.name);
        free(entry.target);
    }
    const TarEntry *made = (void *)queue_front(&directories);
    for (size_t i = 0; i < directories.size / sizeof *made; i++)
        set_time(made[i].name, &made[i]);
}

#include "seed.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base.h"

enum { MAX_DEPTH = 512, MAX_ATTRIBUTE = 65536 };

typedef struct {
    dev_t device;
    ino_t inode;
    char *copy;
} LinkedFile;

/* nftw passes no context. */
static const char *copy_root;
static size_t original_root_size;
static void *linked_files;

static bool has_entries(const char *path) {
    DIR *directory = opendir(path);
    int count = 0;
    while (directory && count <= 2 && readdir(directory))
        count++;
    if (directory)
        closedir(directory);
    return count > 2;
}

static bool copy_path(const char *original, char *copy) {
    errno = ENAMETOOLONG;
    return snprintf(copy, PATH_MAX, "%s/%s", copy_root, original + original_root_size) < PATH_MAX;
}

static int compare_files(const void *one, const void *other) {
    return memcmp(one, other, offsetof(LinkedFile, copy));
}

static void forget_file(void *file) {
    free(((LinkedFile *)file)->copy);
    free(file);
}

/* The copy of another name of this file. If there is none yet, `copy` is remembered as that. */
static const char *earlier_copy(const struct stat *status, const char *copy) {
    LinkedFile *file = allocated(malloc(sizeof *file));
    *file = (LinkedFile){status->st_dev, status->st_ino, allocated(strdup(copy))};
    LinkedFile *known = *(LinkedFile **)allocated(tsearch(file, &linked_files, compare_files));
    if (known == file)
        return NULL;
    forget_file(file);
    return known->copy;
}

static bool copy_content(const char *original, const char *copy) {
    int from = open(original, O_RDONLY | O_CLOEXEC), to = open(copy, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    ssize_t sent = from < 0 || to < 0 ? -1 : 1;
    while (sent > 0)
        sent = sendfile(to, from, NULL, 1 << 30);
    close_once(&from);
    close_once(&to);
    return sent == 0;
}

static bool copy_link(const char *original, const char *copy) {
    char target[PATH_MAX] = "";
    return readlink(original, target, sizeof target - 1) >= 0 && symlink(target, copy) == 0;
}

static int create_entry(const char *original, const struct stat *status, int type, struct FTW *place) {
    (void)type, (void)place;
    char copy[PATH_MAX];
    const char *earlier;
    if (!copy_path(original, copy))
        return -1;
    if (S_ISDIR(status->st_mode))
        return mkdir(copy, 0700);
    if (status->st_nlink > 1 && (earlier = earlier_copy(status, copy)))
        return link(earlier, copy);
    if (S_ISREG(status->st_mode))
        return copy_content(original, copy) ? 0 : -1;
    if (S_ISLNK(status->st_mode))
        return copy_link(original, copy) ? 0 : -1;
    return mknod(copy, status->st_mode, status->st_rdev);
}

static bool copy_attributes(const char *original, const char *copy) {
    static char names[MAX_ATTRIBUTE], value[MAX_ATTRIBUTE];
    ssize_t names_size = llistxattr(original, names, sizeof names);
    for (const char *name = names; name - names < names_size; name += strlen(name) + 1) {
        ssize_t size = lgetxattr(original, name, value, sizeof value);
        if (size >= 0 && lsetxattr(copy, name, value, size, 0) < 0 && errno != ENOTSUP)
            return false;
    }
    return true;
}

/* The owner comes first, since changing it clears setuid bits and capabilities. */
static int finish_entry(const char *original, const struct stat *status, int type, struct FTW *place) {
    (void)type, (void)place;
    char copy[PATH_MAX];
    const struct timespec times[] = {status->st_atim, status->st_mtim};
    if (!copy_path(original, copy) || lchown(copy, status->st_uid, status->st_gid) < 0 ||
        (!S_ISLNK(status->st_mode) && chmod(copy, status->st_mode & 07777) < 0) ||
        !copy_attributes(original, copy))
        return -1;
    return utimensat(AT_FDCWD, copy, times, AT_SYMLINK_NOFOLLOW);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place) {
    (void)status, (void)type, (void)place;
    return remove(path);
}

static bool write_back(const char *path) {
    int directory = open(path, O_RDONLY | O_CLOEXEC);
    bool written = syncfs(directory) == 0;
    close_once(&directory);
    return written;
}

void seed_discard(const char *draft) { nftw(draft, remove_entry, MAX_DEPTH, FTW_PHYS | FTW_DEPTH); }

bool seed_if_empty(const char *volume, const char *draft, const char *original) {
    char root[PATH_MAX];
    struct stat status;
    if (has_entries(volume) || !realpath(original, root) || stat(root, &status) < 0 ||
        !S_ISDIR(status.st_mode))
        return true;
    copy_root = draft;
    original_root_size = strlen(root);
    bool copied = nftw(root, create_entry, MAX_DEPTH, FTW_PHYS) == 0 &&
                  nftw(root, finish_entry, MAX_DEPTH, FTW_PHYS | FTW_DEPTH) == 0;
    tdestroy(linked_files, forget_file);
    linked_files = NULL;
    return copied && write_back(draft) && rename(draft, volume) == 0;
}

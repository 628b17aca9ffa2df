#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "helpers.h"

/* Every write changes a file's ctime, which no program can set. A directory's follows from what it holds. */
static void describe(const char *path, const struct stat *status) {
    printf("%o:%u:%u", status->st_mode, status->st_uid, status->st_gid);
    if (!S_ISDIR(status->st_mode))
        printf(":%ld:%ld:%ld.%ld", status->st_size, status->st_mtime, status->st_ctime, status->st_ctim.tv_nsec);
    printf(" %s%c", path, '\0');
}

static bool belongs_to_kernel(const char *path) {
    return !strcmp(path, "/dev") || !strcmp(path, "/proc") || !strcmp(path, "/sys");
}

static void list_directory(int descriptor, const char *prefix) {
    DIR *directory = fdopendir(descriptor);
    if (!directory)
        cannot("read", prefix);
    for (struct dirent *entry; (entry = readdir(directory));) {
        char *name = entry->d_name, *path = formatted("%s/%s", prefix, name);
        struct stat status;
        if (strcmp(name, ".") && strcmp(name, "..") && !belongs_to_kernel(path)) {
            if (fstatat(descriptor, name, &status, AT_SYMLINK_NOFOLLOW) < 0)
                cannot("read", path);
            describe(path, &status);
            if (S_ISDIR(status.st_mode))
                list_directory(openat(descriptor, name, O_RDONLY | O_DIRECTORY), path);
        }
        free(path);
    }
    closedir(directory);
}

void list_files(void) { list_directory(open("/", O_RDONLY | O_DIRECTORY), ""); }

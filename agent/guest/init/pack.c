/* Makes tars. The walk changes directory as it goes, so that no path is too long for the kernel. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/limits.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "helpers.h"
#include "procfs.h"
#include "system.h"
#include "tar.h"

#define OVERLAY "trusted.overlay."

typedef struct {
    dev_t device;
    ino_t inode;
    char *name;
} Link;

/* A directory on the way down. One that may be there only for Ignite's sake waits for a child to be written.
 */
typedef struct Parent {
    struct Parent *above;
    TarEntry entry;
    bool is_written;
} Parent;

static bool is_layer;
static Queue omitted; /* of char *, each without its leading slash */
static void *links;   /* a tree of Link */

static void pack(const char *file, char *name, Parent *parent);

static int compare_links(const void *first, const void *second) {
    const Link *a = first, *b = second;
    return a->device != b->device ? (a->device > b->device ? 1 : -1)
                                  : (a->inode > b->inode) - (a->inode < b->inode);
}

/* The name under which the same file has been written already, if it has. */
static char *earlier_name(const struct stat *status, const char *name) {
    if (status->st_nlink < 2 || S_ISDIR(status->st_mode))
        return NULL;
    Link *link = allocated(malloc(sizeof *link));
    *link = (Link){status->st_dev, status->st_ino, NULL};
    Link *known = *(Link **)allocated(tsearch(link, &links, compare_links));
    if (known == link) {
        link->name = formatted("%s", name);
        return NULL;
    }
    free(link);
    return known->name;
}

/* Whether an omitted path is `name` followed by this character. */
static bool omitted_continues(const char *name, char next) {
    char **paths = (void *)queue_front(&omitted);
    for (size_t i = 0; i < omitted.size / sizeof *paths; i++)
        if (!strncmp(paths[i], name, strlen(name)) && paths[i][strlen(name)] == next)
            return true;
    return false;
}

static void write_parents(Parent *parent) {
    if (!parent || parent->is_written)
        return;
    write_parents(parent->above);
    tar_write_header(&parent->entry);
    parent->is_written = true;
}

static void write_whiteout(const char *name, Parent *parent) {
    const char *base = strrchr(name, '/') ? strrchr(name, '/') + 1 : name;
    TarEntry entry = {.type = TAR_FILE, .name = formatted("%.*s.wh.%s", (int)(base - name), name, base)};
    write_parents(parent);
    tar_write_header(&entry);
    free(entry.name);
}

static bool has_attribute(const char *file, const char *key) { return lgetxattr(file, key, NULL, 0) >= 0; }

static void add_attributes(const char *file, const char *name) {
    static char keys[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
    ssize_t size = llistxattr(file, keys, sizeof keys);
    if (size < 0)
        cannot("read the attributes of", name);
    for (const char *key = keys; key < keys + size; key += strlen(key) + 1) {
        if (!strcmp(key, OVERLAY "redirect") || !strcmp(key, OVERLAY "metacopy"))
            give_up(JOB_FAILED,
                    "\"%.200s\" is only partly on the writable disk; use a guest kernel whose "
                    "overlayfs has redirect_dir and metacopy off",
                    name);
        ssize_t length = lgetxattr(file, key, value, sizeof value);
        /* A PAX key ends at its first equals sign. */
        if (length >= 0 && strncmp(key, OVERLAY, strlen(OVERLAY)) != 0 && !strchr(key, '=')) {
            char *record = formatted("SCHILY.xattr.%s", key);
            tar_add_record(record, value, length);
            free(record);
        }
    }
}

/* The header has promised a size, so a file that shrinks meanwhile is filled up with zeros. */
static void write_content(int file, const TarEntry *entry) {
    static char chunk[64 << 10];
    for (uint64_t left = entry->size; left;) {
        ssize_t size = read(file, chunk, MIN(left, sizeof chunk));
        if (size < 0)
            cannot("read", entry->name);
        if (size == 0)
            memset(chunk, 0, size = MIN(left, sizeof chunk));
        fwrite(chunk, size, 1, stdout);
        left -= size;
    }
    tar_write_padding(entry->size);
}

static int is_child(const struct dirent *entry) {
    return strcmp(entry->d_name, ".") && strcmp(entry->d_name, "..");
}

static void pack_children(const char *directory, const char *prefix, Parent *parent) {
    int above = open(".", O_PATH);
    struct dirent **children;
    int count = chdir(directory) < 0 ? -1 : scandir(".", &children, is_child, alphasort);
    if (count < 0 && errno != ENOENT)
        cannot("read", prefix);
    for (int i = 0; i < count; i++) {
        char *name = formatted("%s%s", prefix, children[i]->d_name);
        pack(children[i]->d_name, name, parent);
        free(name);
        free(children[i]);
    }
    if (count > 0)
        free(children);
    if (fchdir(above) < 0)
        cannot("leave", prefix);
    close(above);
}

static bool belongs_to_kernel(const struct stat *directory) {
    static const char *const PATHS[] = {"/dev", "/proc", "/sys"};
    struct stat status;
    for (size_t i = 0; i < COUNT(PATHS); i++)
        if (stat(PATHS[i], &status) == 0 && status.st_dev == directory->st_dev &&
            status.st_ino == directory->st_ino)
            return true;
    return false;
}

static void pack_directory(const char *file, const struct stat *status, TarEntry entry, Parent *parent) {
    bool is_as_made = entry.uid == 0 && entry.gid == 0 && entry.mode == 0755;
    bool is_opaque = is_layer && has_attribute(file, OVERLAY "opaque");
    Parent self = {parent, entry, false};
    self.entry.name = formatted("%s/", entry.name);
    if (is_opaque || !is_as_made || !omitted_continues(entry.name, '/')) {
        write_parents(parent);
        if (is_layer)
            add_attributes(file, entry.name);
        write_parents(&self);
    }
    if (is_opaque) {
        char *marker = formatted("%s/.wh..opq", entry.name);
        write_whiteout(marker, &self);
        free(marker);
    }
    if (is_layer || !parent || !belongs_to_kernel(status))
        pack_children(file, self.entry.name, &self);
    free(self.entry.name);
}

static char type_of(mode_t mode) {
    return S_ISREG(mode)   ? TAR_FILE
           : S_ISDIR(mode) ? TAR_DIRECTORY
           : S_ISLNK(mode) ? TAR_SYMLINK
           : S_ISCHR(mode) ? TAR_CHARACTER
           : S_ISBLK(mode) ? TAR_BLOCK_DEVICE
                           : TAR_FIFO;
}

static void pack_leaf(const char *file, const struct stat *status, TarEntry entry, Parent *parent) {
    static char target[PATH_MAX];
    int content = -1;
    ssize_t length = 0;
    if ((entry.type == TAR_FILE && (content = open(file, O_RDONLY | O_NOFOLLOW | O_NONBLOCK)) < 0) ||
        (entry.type == TAR_SYMLINK && (length = readlink(file, target, sizeof target - 1)) < 0)) {
        if (errno == ENOENT && parent)
            return;
        cannot("read", entry.name);
    }
    target[length] = '\0';
    if ((entry.target = earlier_name(status, entry.name)))
        entry.type = TAR_HARD_LINK;
    else
        entry.target = target;
    entry.size = entry.type == TAR_FILE ? status->st_size : 0;
    write_parents(parent);
    if (is_layer)
        add_attributes(file, entry.name);
    tar_write_header(&entry);
    write_content(content, &entry);
    close_once(&content);
}

static void pack(const char *file, char *name, Parent *parent) {
    struct stat status;
    if (lstat(file, &status) < 0) {
        if (errno == ENOENT && parent)
            return; /* the workload has removed it meanwhile */
        cannot("copy", parent ? name : file);
    }
    if (S_ISSOCK(status.st_mode) && !parent)
        give_up(JOB_BAD_INPUT, "\"%.300s\" is a socket, which cannot be copied", file);
    if (S_ISSOCK(status.st_mode) || omitted_continues(name, '\0'))
        return;
    TarEntry entry = {type_of(status.st_mode),        name,
                      .mode = status.st_mode & 07777, .uid = status.st_uid,
                      .gid = status.st_gid,           .major = major(status.st_rdev),
                      .minor = minor(status.st_rdev), .mtime = status.st_mtime};
    if (is_layer && S_ISCHR(status.st_mode) && status.st_rdev == 0)
        write_whiteout(name, parent);
    else if (S_ISDIR(status.st_mode))
        pack_directory(file, &status, entry, parent);
    else
        pack_leaf(file, &status, entry, parent);
}

void pack_path(Slice spec) {
    Slice rest = spec, first = {0};
    field_next(&rest, TAG_PATH, &first);
    char *path = slice_text(first), *file = field_number(spec, TAG_FOLLOW_LINK) ? realpath(path, NULL) : path;
    if (!file)
        cannot("copy", path);
    pack(file, slice_text(field_bytes(rest, TAG_PATH)), NULL);
    tar_write_end();
}

/* Where it really is: /var/run/secrets, say, is /run/secrets in many images. */
static void omit(char *path) {
    char *real = realpath(path, NULL), *name = (real ? real : path) + 1;
    queue_append(&omitted, &name, sizeof name);
}

void pack_changes(Slice spec) {
    for (Slice path; field_next(&spec, TAG_PATH, &path);)
        omit(slice_text(path));
    /* The disk's first mount lies under the root, out of reach. A second one shares its state. */
    char device[64];
    if (!await_device("/sys/block", "serial", "writable", device, sizeof device) ||
        fchdir(mount_privately("ext4", device)) < 0 || access("upper", F_OK) < 0)
        cannot("open", "the writable disk");
    is_layer = true;
    pack_children("upper", "", &(Parent){.is_written = true});
    tar_write_end();
}

#include "mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "seed.h"
#include "system.h"

/* All are gone before the workload starts. They lie in /dev, which is in memory and in either root. */
#define HELD "/dev/.held"
#define STAGE "/dev/.stage"
#define PREPARED "/dev/.prepared%u"
/* A volume's files lie one level down, where lost+found is not among them. */
#define VOLUME_DATA STAGE "/data"
#define VOLUME_DRAFT STAGE "/draft"
#define SHARED STAGE "/shared"

static bool holds_files;

bool mounts_hold_file(Slice fields, Failure *failure) {
    if (!holds_files && (!make_directories(HELD) || mount("tmpfs", HELD, "tmpfs", MS_NOSUID, NULL) < 0))
        return fail_errno(failure, "cannot make room for secrets and configs");
    holds_files = true;
    char path[64];
    Slice name = field_bytes(fields, TAG_SOURCE), content = field_bytes(fields, TAG_DATA);
    snprintf(path, sizeof path, HELD "/%.*s", (int)name.size, name.bytes);
    int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0);
    errno = ENOSPC; /* which a short write does not set */
    bool held = (file >= 0 && write(file, content.bytes, content.size) == (ssize_t)content.size &&
                 fchown(file, field_number(fields, TAG_OWNER), field_number(fields, TAG_GROUP)) == 0 &&
                 fchmod(file, field_number(fields, TAG_MODE)) == 0) ||
                fail_errno(failure, "cannot keep the secrets and configs in the VM's memory");
    close_once(&file);
    return held;
}

static bool make_file(const char *path) {
    if (access(path, F_OK) == 0)
        return true;
    char *copy = allocated(strdup(path));
    int file = make_directories(dirname(copy)) ? open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644) : -1;
    free(copy);
    return file >= 0 && close(file) == 0;
}

static bool bind_to(const char *source, const char *target) {
    struct stat status;
    return stat(source, &status) == 0 && (S_ISDIR(status.st_mode) ? make_directories : make_file)(target) &&
           mount(source, target, NULL, MS_BIND, NULL) == 0;
}

static bool mount_held_file(const char *name, const char *target) {
    char path[64];
    snprintf(path, sizeof path, HELD "/%s", name);
    return bind_to(path, target);
}

static bool mount_tmpfs(const char *target, unsigned mode, uint64_t size_mib) {
    char options[64];
    snprintf(options, sizeof options, size_mib ? "mode=%o,size=%lum" : "mode=%o", mode, size_mib);
    return make_directories(target) && mount("tmpfs", target, "tmpfs", INERT, options) == 0;
}

static bool stage(const char *source, const char *type, const char *options) {
    return make_directories(STAGE) && mount(source, STAGE, type, 0, options) == 0;
}

static bool unstage(const char *path) { return umount2(path, MNT_DETACH) == 0 && rmdir(path) == 0; }

static bool prepare_volume(const char *serial, const char *target, bool seed, const char *prepared) {
    char device[64];
    if (!await_device("/sys/block", "serial", serial, device, sizeof device) ||
        !stage(device, "ext4", DISK_OPTIONS))
        return false;
    seed_discard(VOLUME_DRAFT);
    if (seed && !seed_if_empty(VOLUME_DATA, VOLUME_DRAFT, target))
        return false;
    return make_directories(VOLUME_DATA) && bind_to(VOLUME_DATA, prepared) && unstage(STAGE);
}

static bool mount_share(const char *tag, const char *target) {
    return stage(tag, "virtiofs", NULL) && bind_to(SHARED, target) && unstage(STAGE);
}

typedef struct {
    Slice fields;
    char *type, *target, *source;
    char prepared[32];
} Wanted;

static bool is(const Wanted *wanted, const char *type) { return strcmp(wanted->type, type) == 0; }

/* Takes what is needed from the image, before any mount hides it. */
static bool prepare(const Wanted *wanted) {
    if (is(wanted, "anonymous"))
        return make_directories(wanted->target) && bind_to(wanted->target, wanted->prepared);
    bool seed = field_number(wanted->fields, TAG_SEED);
    return !is(wanted, "volume") || prepare_volume(wanted->source, wanted->target, seed, wanted->prepared);
}

static bool attach(const Wanted *wanted) {
    if (is(wanted, "volume") || is(wanted, "anonymous"))
        return bind_to(wanted->prepared, wanted->target) && unstage(wanted->prepared);
    if (is(wanted, "bind"))
        return mount_share(wanted->source, wanted->target);
    if (is(wanted, "tmpfs"))
        return mount_tmpfs(wanted->target, field_number(wanted->fields, TAG_MODE),
                           field_number(wanted->fields, TAG_SIZE));
    return mount_held_file(wanted->source, wanted->target);
}

static bool protect(const Wanted *wanted) {
    return !field_number(wanted->fields, TAG_READ_ONLY) ||
           mount(NULL, wanted->target, NULL, MS_REMOUNT | MS_BIND | MS_RDONLY | MS_NODEV, NULL) == 0;
}

static bool for_each_mount(Slice contract, bool (*step)(const Wanted *), Failure *failure) {
    bool done = true;
    Wanted wanted;
    for (unsigned number = 0; done && field_next(&contract, TAG_MOUNT, &wanted.fields); number++) {
        wanted.type = slice_text(field_bytes(wanted.fields, TAG_TYPE));
        wanted.target = slice_text(field_bytes(wanted.fields, TAG_PATH));
        wanted.source = slice_text(field_bytes(wanted.fields, TAG_SOURCE));
        snprintf(wanted.prepared, sizeof wanted.prepared, PREPARED, number);
        done = step(&wanted);
        if (!done && errno == ENODEV && is(&wanted, "bind"))
            fail(failure, EXIT_SETUP_FAILED,
                 "the guest's kernel lacks virtiofs; run `ignited --fetch-kernel`");
        else if (!done)
            fail_errno(failure, "cannot make the %s mount at %.200s", wanted.type, wanted.target);
        free(wanted.type);
        free(wanted.target);
        free(wanted.source);
    }
    return done;
}

bool mounts_apply(Slice contract, Failure *failure) {
    /* Protecting comes last, since a mount may need its mount point made inside a read-only one. */
    return for_each_mount(contract, prepare, failure) && for_each_mount(contract, attach, failure) &&
           for_each_mount(contract, protect, failure) &&
           (!holds_files || unstage(HELD) || fail_errno(failure, "cannot unmount " HELD));
}

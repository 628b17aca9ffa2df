#include "system.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <linux/random.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { DEVICE_WAIT_MS = 30000, MAX_OPEN_FILES = 1048576 };
enum { INERT = MS_NOSUID | MS_NODEV | MS_NOEXEC };

typedef struct {
    const char *type, *path;
    unsigned long flags;
    const char *options;
} Mount;

static const Mount EARLY_MOUNTS[] = {
    {"devtmpfs", "/dev", MS_NOSUID, "mode=755"},
    {"sysfs", "/sys", INERT, NULL},
};

static const Mount WORKLOAD_MOUNTS[] = {
    {"proc", "/proc", INERT, NULL},
    {"sysfs", "/sys", INERT, NULL},
    {"cgroup2", "/sys/fs/cgroup", INERT, NULL},
    {"devtmpfs", "/dev", MS_NOSUID, "mode=755"},
    {"devpts", "/dev/pts", MS_NOSUID | MS_NOEXEC, "gid=5,mode=620,ptmxmode=666"},
    {"tmpfs", "/dev/shm", INERT, "mode=1777"},
    {"mqueue", "/dev/mqueue", INERT, NULL},
};

static const char *const DEVICE_LINKS[][2] = {
    {"/proc/self/fd", "/dev/fd"},
    {"/proc/self/fd/0", "/dev/stdin"},
    {"/proc/self/fd/1", "/dev/stdout"},
    {"/proc/self/fd/2", "/dev/stderr"},
};

bool make_directories(const char *path) {
    struct stat status;
    if (stat(path, &status) == 0) {
        errno = ENOTDIR;
        return S_ISDIR(status.st_mode);
    }
    char *copy = allocated(strdup(path));
    bool made = errno == ENOENT && make_directories(dirname(copy)) && (!mkdir(path, 0755) || errno == EEXIST);
    free(copy);
    return made;
}

/* For directories that must exist even if the image has a file or a dangling link there. */
static bool force_directory(const char *path) {
    struct stat status;
    if (stat(path, &status) < 0 || !S_ISDIR(status.st_mode))
        unlink(path);
    return make_directories(path);
}

static bool mount_from(const char *source, Mount what, Failure *failure) {
    if (!force_directory(what.path) || mount(source, what.path, what.type, what.flags, what.options) < 0)
        return fail_errno(failure, "cannot mount %s on %s", what.type, what.path);
    return true;
}

static bool mount_all(const Mount *mounts, size_t count, Failure *failure) {
    for (size_t i = 0; i < count; i++)
        if (!mount_from(mounts[i].type, mounts[i], failure))
            return false;
    return true;
}

static bool file_holds(const char *path, const char *value) {
    char content[64] = "";
    int file = open(path, O_RDONLY | O_CLOEXEC);
    bool readable = file >= 0 && read(file, content, sizeof content - 1) > 0;
    close_once(&file);
    content[strcspn(content, "\n")] = '\0';
    return readable && strcmp(content, value) == 0;
}

bool await_device(const char *class, const char *attribute, const char *value, char *path, size_t size) {
    char pattern[128];
    snprintf(pattern, sizeof pattern, "%s/v*/%s", class, attribute);
    for (int64_t deadline = monotonic_ms() + DEVICE_WAIT_MS; monotonic_ms() < deadline; usleep(1000)) {
        glob_t candidates;
        if (glob(pattern, 0, NULL, &candidates) != 0)
            continue;
        bool found = false;
        for (size_t i = 0; i < candidates.gl_pathc && !found; i++) {
            found = file_holds(candidates.gl_pathv[i], value);
            snprintf(path, size, "/dev/%s", basename(dirname(candidates.gl_pathv[i])));
        }
        globfree(&candidates);
        if (found)
            return true;
    }
    errno = ENODEV;
    return false;
}

/* The host names the files so that they sort in the order of their dependencies. */
static void load_modules(void) {
    glob_t modules;
    if (glob("/modules/*", 0, NULL, &modules) != 0)
        return;
    for (size_t i = 0; i < modules.gl_pathc; i++) {
        int file = open(modules.gl_pathv[i], O_RDONLY | O_CLOEXEC);
        if (syscall(SYS_finit_module, file, "", 0) < 0 && errno != EEXIST)
            die(modules.gl_pathv[i]);
        close(file);
        unlink(modules.gl_pathv[i]); /* the initramfs is memory */
    }
    globfree(&modules);
}

void system_start(void) {
    Failure failure;
    umask(022);
    if (!mount_all(EARLY_MOUNTS, COUNT(EARLY_MOUNTS), &failure))
        die(failure.text);
    load_modules();
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){MAX_OPEN_FILES, MAX_OPEN_FILES});
}

bool system_set_clock(uint64_t time_ns) {
    struct timespec now = {time_ns / NS_PER_SECOND, time_ns % NS_PER_SECOND};
    return clock_settime(CLOCK_REALTIME, &now) == 0;
}

static bool seed_random(Slice entropy) {
    struct {
        int bits, size;
        uint8_t bytes[64];
    } seed = {0};
    seed.size = entropy.size < sizeof seed.bytes ? entropy.size : sizeof seed.bytes;
    seed.bits = 8 * seed.size;
    memcpy(seed.bytes, entropy.bytes, seed.size);
    int device = open("/dev/urandom", O_WRONLY | O_CLOEXEC);
    bool seeded = ioctl(device, RNDADDENTROPY, &seed) == 0 && ioctl(device, RNDRESEEDCRNG, 0) == 0;
    close_once(&device);
    return seeded;
}

static bool mount_disk(const char *serial, Mount what, Failure *failure) {
    char device[64];
    if (!await_device("/sys/block", "serial", serial, device, sizeof device))
        return fail_errno(failure, "cannot find the %s disk", serial);
    return mount_from(device, what, failure);
}

static bool enter_root(Failure *failure) {
    const Mount image = {"squashfs", "/image", MS_RDONLY, NULL};
    /* The disk is a sparse file that reads as zeros. Zeroing its inode tables would only fill it. */
    const Mount disk = {"ext4", "/disk", 0, "noinit_itable"};
    const Mount root = {"overlay", "/merged", 0, "lowerdir=/image,upperdir=/disk/upper,workdir=/disk/work"};
    if (!mount_disk("image", image, failure) || !mount_disk("writable", disk, failure))
        return false;
    if (!make_directories("/disk/upper") || !make_directories("/disk/work"))
        return fail_errno(failure, "cannot prepare the writable disk");
    if (!mount_from("overlay", root, failure))
        return false;
    if (chdir(root.path) < 0 || mount(".", "/", NULL, MS_MOVE, NULL) < 0 || chroot(".") < 0 || chdir("/") < 0)
        return fail_errno(failure, "cannot enter the image");
    if (!mount_all(WORKLOAD_MOUNTS, COUNT(WORKLOAD_MOUNTS), failure))
        return false;
    for (size_t i = 0; i < COUNT(DEVICE_LINKS); i++)
        if (symlink(DEVICE_LINKS[i][0], DEVICE_LINKS[i][1]) < 0)
            return fail_errno(failure, "cannot link %s", DEVICE_LINKS[i][1]);
    return true;
}

static bool place_file(Slice fields, Failure *failure) {
    char *path = slice_text(field_bytes(fields, TAG_PATH)), *copy = allocated(strdup(path));
    Slice content = field_bytes(fields, TAG_DATA);
    int file = -1;
    if (force_directory(dirname(copy))) {
        remove(path); /* often a link to a place that only exists under systemd */
        file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
    }
    bool placed = (file >= 0 && write(file, content.bytes, content.size) == (ssize_t)content.size) ||
                  fail_errno(failure, "cannot write %s", path);
    close_once(&file);
    free(copy);
    free(path);
    return placed;
}

bool system_apply_contract(Slice contract, Failure *failure) {
    Slice hostname = field_bytes(contract, TAG_HOSTNAME);
    if (!system_set_clock(field_number(contract, TAG_TIME)))
        return fail_errno(failure, "cannot set the clock");
    if (!seed_random(field_bytes(contract, TAG_ENTROPY)))
        return fail_errno(failure, "cannot seed the random generator");
    if (sethostname((const char *)hostname.bytes, hostname.size) < 0)
        return fail_errno(failure, "cannot set the host name");
    if (!enter_root(failure))
        return false;
    for (Slice rest = contract, file; field_next(&rest, TAG_FILE, &file);)
        if (!place_file(file, failure))
            return false;
    return network_configure(contract, failure);
}

bool system_configure(Slice fields, Failure *failure) {
    return network_configure(fields, failure);
}

#include "system.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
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

#include "mounts.h"
#include "network.h"

enum { DEVICE_WAIT_MS = 30000, MAX_OPEN_FILES = 1048576 };

typedef struct {
    const char *type, *path;
    unsigned long flags;
    const char *options;
} Mount;

static const Mount KERNEL_MOUNTS[] = {
    {"proc", "/proc", INERT, NULL},
    {"sysfs", "/sys", INERT, NULL},
    {"cgroup2", "/sys/fs/cgroup", INERT, NULL},
    {"devtmpfs", "/dev", MS_NOSUID, "mode=755"},
    {"devpts", "/dev/pts", MS_NOSUID | MS_NOEXEC, "gid=5,mode=620,ptmxmode=666"},
    {"tmpfs", "/dev/shm", INERT, "mode=1777"},
    {"mqueue", "/dev/mqueue", INERT, NULL},
};

/* They move into the image's root, with all that is mounted below them. */
static const char *const KERNEL_TREES[] = {"/proc", "/sys", "/dev"};

static const char *const DEVICE_LINKS[][2] = {
    {"/proc/self/fd", "/dev/fd"},
    {"/proc/self/fd/0", "/dev/stdin"},
    {"/proc/self/fd/1", "/dev/stdout"},
    {"/proc/self/fd/2", "/dev/stderr"},
};

static char image_device[64], writable_device[64];
static bool has_contract, are_files_due;

/* Such as /var/run in an image without /run. */
static bool make_behind_link(const char *parent, const char *path) {
    static int depth;
    char target[PATH_MAX], *whole = NULL;
    ssize_t size = readlink(path, target, sizeof target);
    if (size < 0)
        return errno == EINVAL; /* no link: it has been made meanwhile */
    errno = ELOOP;
    bool made = ++depth <= MAX_LINK_HOPS &&
                asprintf(&whole, "%s/%.*s", *target == '/' ? "" : parent, (int)size, target) > 0 &&
                make_directories(whole);
    depth--;
    free(whole);
    return made;
}

bool make_directories(const char *path) {
    struct stat status;
    if (stat(path, &status) == 0) {
        errno = ENOTDIR;
        return S_ISDIR(status.st_mode);
    }
    if (errno != ENOENT)
        return false;
    char *copy = allocated(strdup(path)), *parent = dirname(copy);
    bool made = make_directories(parent) &&
                (mkdir(path, 0755) == 0 || (errno == EEXIST && make_behind_link(parent, path)));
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

/* The host schedules the disks' requests. */
static void bypass_schedulers(void) {
    glob_t settings;
    if (glob("/sys/block/vd*/queue/scheduler", 0, NULL, &settings) != 0)
        return;
    for (size_t i = 0; i < settings.gl_pathc; i++)
        write_text(settings.gl_pathv[i], "none");
    globfree(&settings);
}

void system_start(void) {
    Failure failure;
    umask(022);
    for (size_t i = 0; i < COUNT(KERNEL_MOUNTS); i++)
        if (!mount_from(KERNEL_MOUNTS[i].type, KERNEL_MOUNTS[i], &failure))
            die(failure.text);
    for (size_t i = 0; i < COUNT(DEVICE_LINKS); i++)
        if (symlink(DEVICE_LINKS[i][0], DEVICE_LINKS[i][1]) < 0)
            die(DEVICE_LINKS[i][1]);
    load_modules();
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){MAX_OPEN_FILES, MAX_OPEN_FILES});
    if (!await_device("/sys/block", "serial", "image", image_device, sizeof image_device) ||
        !await_device("/sys/block", "serial", "writable", writable_device, sizeof writable_device))
        die("cannot find the disks");
    bypass_schedulers();
    if (!make_directories("/image") || !make_directories("/disk") || !make_directories("/merged"))
        die("cannot make the mount points");
    if (!network_start())
        die("cannot prepare the network");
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

static bool enter_root(Failure *failure) {
    const Mount image = {"squashfs", "/image", MS_RDONLY, NULL};
    const Mount disk = {"ext4", "/disk", 0, DISK_OPTIONS};
    /* With these two features off, the upper directory is a layer as an image has them. */
    const Mount root = {"overlay", "/merged", 0,
                        "lowerdir=/image,upperdir=/disk/upper,workdir=/disk/work,"
                        "redirect_dir=off,metacopy=off"};
    if (!mount_from(image_device, image, failure) || !mount_from(writable_device, disk, failure))
        return false;
    if (!make_directories("/disk/upper") || !make_directories("/disk/work"))
        return fail_errno(failure, "cannot prepare the writable disk");
    if (!mount_from("overlay", root, failure))
        return false;
    if (chdir(root.path) < 0)
        return fail_errno(failure, "cannot enter the image");
    for (size_t i = 0; i < COUNT(KERNEL_TREES); i++) {
        const char *tree = KERNEL_TREES[i], *inside = tree + 1;
        struct stat status;
        if (lstat(inside, &status) == 0 && !S_ISDIR(status.st_mode))
            unlink(inside);
        if (!make_directories(inside) || mount(tree, inside, NULL, MS_MOVE, NULL) < 0)
            return fail_errno(failure, "cannot mount %s", tree);
    }
    if (mount(".", "/", NULL, MS_MOVE, NULL) < 0 || chroot(".") < 0 || chdir("/") < 0)
        return fail_errno(failure, "cannot enter the image");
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

/* In place if it can be, which needs no room on a full disk. */
static bool update_file(Slice fields, Failure *failure) {
    char *path = slice_text(field_bytes(fields, TAG_PATH));
    Slice content = field_bytes(fields, TAG_DATA);
    int file = open(path, O_WRONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    bool updated = file >= 0 && pwrite(file, content.bytes, content.size, 0) == (ssize_t)content.size &&
                   ftruncate(file, content.size) == 0;
    close_once(&file);
    free(path);
    return updated || place_file(fields, failure);
}

static bool for_each_file(Slice fields, bool (*place)(Slice, Failure *), Failure *failure) {
    for (Slice file; field_next(&fields, TAG_FILE, &file);)
        if (!place(file, failure))
            return false;
    return true;
}

static bool become_unique(Slice contract, Failure *failure) {
    Slice hostname = field_bytes(contract, TAG_HOSTNAME);
    /* These two come first: until then a clone has its template's time and random state. */
    if (!system_set_clock(field_number(contract, TAG_TIME)))
        return fail_errno(failure, "cannot set the clock");
    if (!seed_random(field_bytes(contract, TAG_ENTROPY)))
        return fail_errno(failure, "cannot seed the random generator");
    if (hostname.size && sethostname((const char *)hostname.bytes, hostname.size) < 0)
        return fail_errno(failure, "cannot set the host name");
    return true;
}

bool system_apply_contract(Slice contract, Failure *failure) {
    has_contract = true;
    return become_unique(contract, failure) && enter_root(failure) &&
           for_each_file(contract, place_file, failure) &&
           mounts_apply(contract, failure) && network_configure(contract, failure);
}

static bool rewire(Slice fields, Failure *failure) {
    are_files_due = !network_configure(fields, failure) || !for_each_file(fields, update_file, failure);
    return !are_files_due;
}

bool system_configure(Slice fields, Failure *failure) {
    if (!has_contract)
        return for_each_file(fields, mounts_hold_file, failure);
    /* The files list the addresses. Unless those change, what the workload made of them stays. */
    return (network_matches(fields) && !are_files_due) || rewire(fields, failure);
}

/* The kernel draws its boot id once, and has no way to change it. */
static bool cover_boot_id(Slice id, Failure *failure) {
    const char *cover = "/dev/.boot_id", *target = "/proc/sys/kernel/random/boot_id";
    int file = open(cover, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0444);
    umount2(target, MNT_DETACH); /* that of an earlier branch */
    bool covered = (write(file, id.bytes, id.size) == (ssize_t)id.size &&
                    mount(cover, target, NULL, MS_BIND, NULL) == 0) ||
                   fail_errno(failure, "cannot change the boot id");
    close_once(&file);
    unlink(cover);
    return covered;
}

bool system_renew(Slice fields, Failure *failure) {
    if (!become_unique(fields, failure))
        return false;
    if (!field_bytes(fields, TAG_HOSTNAME).size)
        return system_configure(fields, failure);
    return rewire(fields, failure) && cover_boot_id(field_bytes(fields, TAG_BOOT_ID), failure);
}

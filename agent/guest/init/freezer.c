#include "freezer.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "procfs.h"

/* Processes are in this group only while frozen, so a VM that is never paused pays nothing for it. */
#define GROUP "ignite-frozen"
enum { MAX_SWEEPS = 100 };

static int hierarchy = -1;
static bool is_frozen;
static Queue ours_to_thaw; /* names of groups, each with its NUL */

static int open_control(const char *group, const char *name, int mode) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", group, name);
    return openat(hierarchy, path, mode | O_CLOEXEC);
}

static bool write_control(const char *group, const char *name, char value) {
    int control = open_control(group, name, O_WRONLY);
    bool written = write(control, &value, 1) == 1;
    close_once(&control);
    return written;
}

/* One that is gone, or that the workload has frozen itself, needs nothing. */
static bool freeze_group(const char *group) {
    char value = '1';
    int control = open_control(group, "cgroup.freeze", O_RDONLY);
    bool is_known = control < 0 ? errno == ENOENT : read(control, &value, 1) == 1;
    close_once(&control);
    if (value == '1')
        return is_known;
    queue_append(&ours_to_thaw, group, strlen(group) + 1);
    return write_control(group, "cgroup.freeze", '1');
}

/* Ours, and those that the workload has made. Each takes the groups below it along. */
static bool freeze_groups(void) {
    /* Docker in Docker, for one, moves every process into a group of its own, and so init too. */
    if (!write_control(".", "cgroup.procs", '1'))
        return false;
    DIR *groups = fdopendir(open_control(".", ".", O_RDONLY));
    if (!groups)
        return false;
    bool done = true;
    for (struct dirent *entry; (entry = readdir(groups));)
        if (entry->d_type == DT_DIR && strcmp(entry->d_name, ".") && strcmp(entry->d_name, ".."))
            done &= freeze_group(entry->d_name);
    closedir(groups);
    return done;
}

static void thaw_groups(void) {
    while (ours_to_thaw.size) {
        const char *group = (const char *)queue_front(&ours_to_thaw);
        write_control(group, "cgroup.freeze", '0');
        queue_drop(&ours_to_thaw, strlen(group) + 1);
    }
}

/* Returns how many it has moved. */
static size_t sweep(const char *from, const char *to, bool (*is_exempt)(pid_t)) {
    FILE *members = fdopen(open_control(from, "cgroup.procs", O_RDONLY), "r");
    if (!members)
        return 0;
    int entrance = open_control(to, "cgroup.procs", O_WRONLY);
    size_t moved = 0;
    ProcessStatus status;
    for (pid_t pid; fscanf(members, "%d", &pid) == 1;)
        /* A dead leader stays listed where it died, though its threads move. */
        if (read_user_process(pid, &status) && !is_exempt(pid))
            moved += dprintf(entrance, "%d", pid) > 0 && status.state != 'Z';
    close_once(&entrance);
    fclose(members);
    return moved;
}

/* A process may fork just before it is moved. */
static void move_all(const char *from, const char *to, bool (*is_exempt)(pid_t)) {
    for (int sweeps = 0; sweeps < MAX_SWEEPS && sweep(from, to, is_exempt); sweeps++)
        continue;
}

bool freezer_set(bool frozen, bool (*is_exempt)(pid_t)) {
    if (frozen == is_frozen)
        return true;
    if (hierarchy < 0 && (hierarchy = mount_privately("cgroup2", "cgroup2")) < 0)
        return false;
    is_frozen = frozen && (mkdirat(hierarchy, GROUP, 0755) == 0 || errno == EEXIST) && freeze_groups();
    if (is_frozen) {
        move_all(".", GROUP, is_exempt);
        return true;
    }
    int error = errno;
    move_all(GROUP, ".", is_exempt);
    thaw_groups();
    unlinkat(hierarchy, GROUP, AT_REMOVEDIR);
    errno = error;
    return !frozen;
}

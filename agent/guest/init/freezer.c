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

static int open_control(const char *group, const char *name, int mode) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", group, name);
    return openat(hierarchy, path, mode | O_CLOEXEC);
}

/* Ours, and those that the workload has made. Each takes the groups below it along. */
static bool freeze_groups(bool frozen) {
    DIR *groups = fdopendir(open_control(".", ".", O_RDONLY));
    if (!groups)
        return false;
    bool done = true;
    for (struct dirent *entry; (entry = readdir(groups));) {
        if (entry->d_type != DT_DIR || !strcmp(entry->d_name, ".") || !strcmp(entry->d_name, ".."))
            continue;
        int control = open_control(entry->d_name, "cgroup.freeze", O_WRONLY);
        done &= write(control, frozen ? "1" : "0", 1) == 1 || (control < 0 && errno == ENOENT);
        close_once(&control);
    }
    closedir(groups);
    return done;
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
    is_frozen = frozen && (mkdirat(hierarchy, GROUP, 0755) == 0 || errno == EEXIST) && freeze_groups(true);
    if (is_frozen) {
        move_all(".", GROUP, is_exempt);
        return true;
    }
    int error = errno;
    move_all(GROUP, ".", is_exempt);
    freeze_groups(false);
    unlinkat(hierarchy, GROUP, AT_REMOVEDIR);
    errno = error;
    return !frozen;
}

#include "helpers.h"

#include <dirent.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

void give_up(JobFailure code, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    exit(code);
}

void cannot(const char *verb, const char *path) {
    give_up(errno == ENOENT ? JOB_NOT_FOUND : JOB_FAILED, "cannot %s \"%.300s\": %s", verb, path,
            strerror(errno));
}

char *formatted(const char *format, ...) {
    char *text;
    va_list arguments;
    va_start(arguments, format);
    if (vasprintf(&text, format, arguments) < 0)
        give_up(JOB_FAILED, "there is not enough memory");
    va_end(arguments);
    return text;
}

/* No exec does this for a helper, which would otherwise hold the pipes of other processes open. */
static void close_inherited(void) {
    DIR *open_files = opendir("/proc/self/fd");
    if (!open_files)
        cannot("read", "/proc");
    for (struct dirent *entry; (entry = readdir(open_files));)
        if (atoi(entry->d_name) > STDERR_FILENO && atoi(entry->d_name) != dirfd(open_files))
            close(atoi(entry->d_name));
    closedir(open_files);
}

void helper_run(Slice spec) {
    static char buffer[64 << 10];
    close_inherited();
    prctl(PR_SET_NAME, HELPER_NAME);
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    switch (field_number(spec, TAG_JOB)) {
    case JOB_PACK:
        pack_path(spec);
        break;
    case JOB_UNPACK:
        unpack(spec);
        break;
    case JOB_CHANGES:
        pack_changes(spec);
        break;
    case JOB_PROCESSES:
        report_processes();
        break;
    case JOB_USAGE:
        report_usage();
        break;
    case JOB_SYNC:
        sync();
        break;
    case JOB_LIST:
        list_files();
        break;
    default:
        give_up(JOB_FAILED, "this VM was started by an older release of Ignite; restart the VM");
    }
    if (fflush(stdout) != 0 || ferror(stdout))
        give_up(JOB_FAILED, "some of the output could not be written");
    exit(0);
}

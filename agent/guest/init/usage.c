/* The reports behind `ign top` and `ign stats`. agent/api/usage.py has their shapes. */
#include <dirent.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "helpers.h"
#include "procfs.h"

enum { MAX_COMMAND = 4096, SECTOR = 512, MS_PER_TICK = 10 };
typedef unsigned long long Count;

static FILE *open_or_give_up(const char *path) {
    FILE *file = fopen(path, "r");
    if (!file)
        cannot("read", path);
    return file;
}

/* 0 after the last. */
static pid_t next_process(ProcessStatus *status) {
    static DIR *all;
    if (!all && !(all = opendir("/proc")))
        cannot("read", "/proc");
    for (struct dirent *entry; (entry = readdir(all));)
        if (read_user_process(atoi(entry->d_name), status) && strcmp(status->name, HELPER_NAME) != 0)
            return atoi(entry->d_name);
    return 0;
}

/* JSON has no bytes, so each byte is one character. */
static void print_bytes(const char *key, const char *bytes, size_t size) {
    printf("\"%s\":\"", key);
    for (const uint8_t *next = (const void *)bytes; size--; next++)
        printf(*next < ' ' || *next > '~' || *next == '"' || *next == '\\' ? "\\u%04x" : "%c", *next);
    printf("\",");
}

static void print_user(pid_t pid) {
    char path[32], line[128];
    unsigned uid = 0;
    snprintf(path, sizeof path, "/proc/%d/status", pid);
    FILE *file = fopen(path, "r");
    while (file && fgets(line, sizeof line, file) && sscanf(line, "Uid: %*u %u", &uid) != 1)
        continue;
    if (file)
        fclose(file);
    snprintf(line, sizeof line, "%u", uid);
    file = fopen("/etc/passwd", "r");
    struct passwd *entry = NULL;
    while (file && (entry = fgetpwent(file)) && entry->pw_uid != uid)
        continue;
    const char *name = entry ? entry->pw_name : line;
    print_bytes("user", name, strnlen(name, 64));
    if (file)
        fclose(file);
}

static void print_command(pid_t pid, const ProcessStatus *status) {
    char path[32], command[MAX_COMMAND];
    snprintf(path, sizeof path, "/proc/%d/cmdline", pid);
    int file = open(path, O_RDONLY);
    ssize_t size = read(file, command, sizeof command);
    close_once(&file);
    if (size <= 0)
        size = snprintf(command, sizeof command, "[%s]%s", status->name,
                        status->state == 'Z' ? " <defunct>" : "");
    print_bytes("command", command, size);
}

void report_processes(void) {
    ProcessStatus status;
    const char *separator = "";
    printf("[");
    for (pid_t pid; (pid = next_process(&status)); separator = ",") {
        printf("%s{", separator);
        print_user(pid);
        print_command(pid, &status);
        Count now_ms = monotonic_ms(), start_ms = status.start_ticks * MS_PER_TICK;
        printf(
            "\"pid\":%d,\"parent\":%d,\"terminal\":%u,\"cpu_ms\":%llu,\"age_ms\":%llu,\"memory_bytes\":%llu}",
            pid, status.parent, status.terminal, status.cpu_ticks * MS_PER_TICK,
            now_ms > start_ms ? now_ms - start_ms : 0, status.resident_pages * getpagesize());
    }
    printf("]");
}

static Count busy_ms(void) {
    Count user = 0, nice = 0, system = 0, interrupts = 0, deferred = 0;
    FILE *file = open_or_give_up("/proc/stat");
    fscanf(file, "cpu %llu %llu %llu %*u %*u %llu %llu", &user, &nice, &system, &interrupts, &deferred);
    fclose(file);
    return (user + nice + system + interrupts + deferred) * MS_PER_TICK;
}

/* Adds up the two numbers that `format` finds in each line that it matches. */
static void print_totals(const char *path, const char *format, const char *keys[2], Count unit) {
    Count totals[2] = {0}, first, second;
    FILE *file = open_or_give_up(path);
    for (char line[512]; fgets(line, sizeof line, file);)
        if (sscanf(line, format, &first, &second) == 2)
            totals[0] += first, totals[1] += second;
    fclose(file);
    printf("\"%s\":%llu,\"%s\":%llu,", keys[0], totals[0] * unit, keys[1], totals[1] * unit);
}

void report_usage(void) {
    Count began_ms = monotonic_ms(), busy_before = busy_ms();
    sleep(1);
    Count busy = busy_ms(), total = 0, available = 0, threads = 0;
    printf("{\"cpu_ms\":%llu,\"recent_cpu_ms\":%llu,\"recent_ms\":%llu,", busy, busy - busy_before,
           monotonic_ms() - began_ms);
    fscanf(open_or_give_up("/proc/meminfo"), "MemTotal: %llu kB MemFree: %*u kB MemAvailable: %llu", &total,
           &available);
    print_totals("/proc/net/dev", " eth%*u: %llu %*u %*u %*u %*u %*u %*u %*u %llu",
                 (const char *[]){"received_bytes", "sent_bytes"}, 1);
    print_totals("/proc/diskstats", "%*u %*u vd%*[a-z]%*[ ]%*u %*u %llu %*u %*u %*u %llu",
                 (const char *[]){"read_bytes", "written_bytes"}, SECTOR);
    for (ProcessStatus status; next_process(&status);)
        threads += status.threads;
    printf("\"memory_bytes\":%llu,\"pids\":%llu}", (total - available) << 10, threads);
}

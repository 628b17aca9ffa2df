#include "process.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/wait.h>
#include <unistd.h>

#include "command.h"
#include "freezer.h"
#include "helpers.h"

enum { WORKLOAD_RETENTION = 4 << 20, EXEC_RETENTION = 512 << 10, MAX_RECORD = 64 << 10 };
enum { LINGER_MS = 1000, ABANDONED_AFTER_MS = 60000 };
enum { EXIT_RECORD_SIZE = sizeof(RecordHeader) + sizeof(int32_t) };
enum { READ_END, WRITE_END };
enum { TERMINAL_BUFFER = 128 << 10, DEFAULT_ROWS = 24, DEFAULT_COLUMNS = 80 };

static Process *processes;
static size_t process_count;
static bool is_paused;

Process *process_find(uint64_t id) {
    Process *process = processes;
    while (process && process->id != id)
        process = process->next;
    return process;
}

Process *process_create(uint64_t id) {
    if (process_count == MAX_PROCESSES)
        return NULL;
    Process *process = allocated(malloc(sizeof *process));
    *process = (Process){.next = processes, .id = id, .report = -1, .input_pipe = -1, .terminal = -1};
    process->streams[0] = process->streams[1] = (OutputPipe){.pipe = -1, .allowance = SIZE_MAX};
    process_count++;
    return processes = process;
}

static void close_pipes(Process *process) {
    process->group = 0;
    close_once(&process->terminal);
    close_once(&process->report);
    close_once(&process->input_pipe);
    close_once(&process->streams[0].pipe);
    close_once(&process->streams[1].pipe);
}

void process_release(Process *process) {
    /* As when a terminal goes away. A child that has only just been forked has no group yet. */
    if (process->pid && kill(-process->pid, SIGHUP) < 0)
        kill(process->pid, SIGHUP);
    close_pipes(process);
    Process **link = &processes;
    while (*link != process)
        link = &(*link)->next;
    *link = process->next;
    process_count--;
    free(process->output.memory);
    free(process->input.memory);
    free(process);
}

static void finish(Process *process) {
    close_pipes(process);
    if (process->id == WORKLOAD)
        sync(); /* the host kills the VM once it has seen the exit record */
    RecordHeader header = {RECORD_EXIT, wall_clock_ns(), sizeof process->exit_code};
    queue_append(&process->output, &header, sizeof header);
    queue_append(&process->output, &process->exit_code, sizeof process->exit_code);
    process->linger_until_ms = 0;
    process->state = PROCESS_FINISHED;
}

void process_never_started(Process *process) {
    process->exit_code = process->failure.exit_code;
    finish(process);
}

/* A pipe of which init keeps one end, non-blocking. */
static bool open_pipe(int kept_end, int *kept, int *given) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return false;
    *kept = ends[kept_end];
    *given = ends[!kept_end];
    return fcntl(*kept, F_SETFL, O_NONBLOCK) == 0;
}

static bool open_pipes(Process *process, bool has_input, int *streams) {
    return (has_input ? open_pipe(WRITE_END, &process->input_pipe, &streams[0])
                      : (streams[0] = open("/dev/null", O_RDWR | O_CLOEXEC)) >= 0) &&
           open_pipe(READ_END, &process->streams[0].pipe, &streams[1]) &&
           open_pipe(READ_END, &process->streams[1].pipe, &streams[2]);
}

static bool duplicate(int descriptor, int *copy) {
    return (*copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 3)) >= 0;
}

/* Init holds the process's side too. Were that ever closed, the output would seem to have ended. */
static bool open_terminal(Process *process, bool has_input, int *streams) {
    const int flags = O_RDWR | O_NOCTTY | O_CLOEXEC;
    int master = process->streams[0].pipe = posix_openpt(flags | O_NONBLOCK);
    if (master < 0 || unlockpt(master) < 0 || (process->terminal = ioctl(master, TIOCGPTPEER, flags)) < 0)
        return false;
    ioctl(master, TIOCSWINSZ, &(struct winsize){.ws_row = DEFAULT_ROWS, .ws_col = DEFAULT_COLUMNS});
    for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
        if (!duplicate(process->terminal, &streams[stream]))
            return false;
    return !has_input || duplicate(master, &process->input_pipe);
}

void process_resize(const Process *process, Slice fields) {
    struct winsize size = {.ws_row = field_number(fields, TAG_ROWS),
                           .ws_col = field_number(fields, TAG_COLUMNS)};
    if (process->terminal >= 0 && size.ws_row && size.ws_col)
        ioctl(process->terminal, TIOCSWINSZ, &size);
}

static _Noreturn void run_child(const Process *process, Slice spec, const int *streams, int report) {
    sigset_t none;
    sigemptyset(&none);
    signal(SIGPIPE, SIG_DFL);
    sigprocmask(SIG_SETMASK, &none, NULL);
    setsid();
    for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
        dup2(streams[stream], stream);
    if (process->has_terminal)
        ioctl(STDIN_FILENO, TIOCSCTTY, 0);
    if (process->is_helper)
        helper_run(spec);
    Failure failure = {0};
    command_execute(spec, process->id == WORKLOAD, &failure);
    write(report, &failure, sizeof failure);
    _exit(failure.exit_code);
}

static bool is_helper(pid_t pid) {
    for (const Process *process = processes; process; process = process->next)
        if (process->pid == pid)
            return process->is_helper;
    return false;
}

/* Tied to the helper's life, so that an agent that dies cannot leave the workload frozen. */
static bool update_freezer(void) {
    bool frozen = is_paused;
    for (const Process *process = processes; process; process = process->next)
        frozen |= process->pauses_workload && process->state < PROCESS_DRAINING;
    return freezer_set(frozen, is_helper);
}

bool processes_set_paused(bool paused) {
    is_paused = paused;
    bool updated = update_freezer();
    is_paused &= updated;
    return updated;
}

bool processes_are_paused(void) { return is_paused; }

void process_start(Process *process, Slice spec) {
    int streams[3] = {-1, -1, -1}, report = -1;
    process->has_terminal = field_number(spec, TAG_TTY);
    process->is_helper = field_number(spec, TAG_JOB);
    process->pauses_workload = process->is_helper && field_number(spec, TAG_FROZEN);
    bool plumbed = (process->has_terminal ? open_terminal
                                          : open_pipes)(process, field_number(spec, TAG_STDIN), streams) &&
                   open_pipe(READ_END, &process->report, &report) && update_freezer();
    process_resize(process, spec);
    pid_t pid = plumbed ? fork() : -1;
    if (pid == 0)
        run_child(process, spec, streams, report);
    if (pid < 0) {
        fail_errno(&process->failure, "cannot start a process");
        process_never_started(process);
    } else {
        process->pid = process->group = pid;
        process->state = PROCESS_STARTING;
        if (process->id == WORKLOAD) { /* images log to /proc/1/fd/1, expecting to be PID 1 */
            dup2(streams[1], STDOUT_FILENO);
            dup2(streams[2], STDERR_FILENO);
        }
    }
    for (size_t i = 0; i < COUNT(streams); i++)
        close_once(&streams[i]);
    close_once(&report);
}

/* The pipe closes empty on a successful exec. */
static void read_report(Process *process) {
    if (read(process->report, &process->failure, sizeof process->failure) < 0)
        return;
    close_once(&process->report);
    process->state = PROCESS_RUNNING;
}

static void note_death(Process *process, int status) {
    if (process->state == PROCESS_STARTING)
        read_report(process);
    process->pid = 0;
    close_once(&process->terminal);
    process->exit_code = WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
    process->state = PROCESS_DRAINING;
    process->linger_until_ms = monotonic_ms() + LINGER_MS;
    if (process->id == WORKLOAD) {
        kill(-1, SIGKILL);
        dup2(STDIN_FILENO, STDOUT_FILENO);
        dup2(STDIN_FILENO, STDERR_FILENO);
    }
}

static void reap(void) {
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;)
        for (Process *process = processes; process; process = process->next)
            if (process->pid == pid)
                note_death(process, status);
}

static bool has_room(const Process *process) {
    return process->output.size < (process->id == WORKLOAD ? WORKLOAD_RETENTION : EXEC_RETENTION);
}

static bool is_readable(int descriptor) {
    return poll(&(struct pollfd){.fd = descriptor, .events = POLLIN}, 1, 0) > 0;
}

static void collect_output(Process *process, OutputPipe *stream, RecordKind kind) {
    static uint8_t chunk[MAX_RECORD];
    ssize_t size = read(stream->pipe, chunk, MIN(sizeof chunk, stream->allowance));
    if (size > 0) {
        RecordHeader header = {kind, wall_clock_ns(), size};
        queue_append(&process->output, &header, sizeof header);
        queue_append(&process->output, chunk, size);
        stream->allowance -= size;
    }
    bool has_ended = size == 0 || (size < 0 && errno == EIO); /* as a pipe says it, and as a terminal does */
    if (has_ended || (stream->is_last_call && (!stream->allowance || !is_readable(stream->pipe))))
        close_once(&stream->pipe);
}

/* A child left in the background may hold the pipes for ever. What is in them now is still delivered. */
static void stop_lingering(Process *process) {
    process->linger_until_ms = 0;
    for (size_t i = 0; i < COUNT(process->streams); i++) {
        int waiting = TERMINAL_BUFFER; /* a terminal tells of only a part of what it holds */
        if (!process->has_terminal)
            ioctl(process->streams[i].pipe, FIONREAD, &waiting);
        process->streams[i].allowance = waiting;
        process->streams[i].is_last_call = true;
        if (!is_readable(process->streams[i].pipe))
            close_once(&process->streams[i].pipe);
    }
}

static void feed_input(Process *process) {
    if (process->input.size && process->input_pipe >= 0) {
        ssize_t written = write(process->input_pipe, queue_front(&process->input), process->input.size);
        if (written >= 0)
            queue_drop(&process->input, written);
        else if (errno != EAGAIN)
            close_once(&process->input_pipe);
    }
    if (process->input_pipe < 0)
        queue_drop(&process->input, process->input.size);
    if (process->input_ended && !process->input.size)
        close_once(&process->input_pipe);
}

static void advance(Process *process, int64_t now) {
    if (process->state == PROCESS_NEW)
        return;
    if (process->state == PROCESS_STARTING)
        read_report(process);
    if (process->linger_until_ms && now >= process->linger_until_ms)
        stop_lingering(process);
    if (has_room(process)) /* asked once for both, so that a flood on one cannot starve the other */
        for (size_t i = 0; i < COUNT(process->streams); i++)
            if (process->streams[i].pipe >= 0)
                collect_output(process, &process->streams[i], RECORD_STDOUT + i);
    if (process->state == PROCESS_DRAINING && process->streams[0].pipe < 0 && process->streams[1].pipe < 0)
        finish(process);
    feed_input(process);
}

void processes_advance(bool host_connected) {
    reap();
    int64_t now = monotonic_ms();
    for (Process *process = processes, *next; process; process = next) {
        next = process->next;
        advance(process, now);
        if (process->id == WORKLOAD || (process->attached && host_connected))
            process->release_at_ms = 0;
        else if (!process->release_at_ms)
            process->release_at_ms = now + ABANDONED_AFTER_MS;
        else if (now >= process->release_at_ms)
            process_release(process);
    }
    update_freezer();
}

static void wake_by(int64_t deadline, int64_t now, int *timeout_ms) {
    if (deadline && (*timeout_ms < 0 || deadline - now < *timeout_ms))
        *timeout_ms = MAX(deadline - now, 0);
}

size_t processes_watch(struct pollfd *polls, int *timeout_ms) {
    size_t count = 0;
    int64_t now = monotonic_ms();
    *timeout_ms = -1;
    for (const Process *process = processes; process; process = process->next) {
        polls[count++] = (struct pollfd){.fd = process->report, .events = POLLIN};
        if (process->input.size)
            polls[count++] = (struct pollfd){.fd = process->input_pipe, .events = POLLOUT};
        if (has_room(process))
            for (size_t i = 0; i < COUNT(process->streams); i++)
                polls[count++] = (struct pollfd){.fd = process->streams[i].pipe, .events = POLLIN};
        wake_by(process->linger_until_ms, now, timeout_ms);
        wake_by(process->release_at_ms, now, timeout_ms);
    }
    return count;
}

void processes_detach(void) {
    for (Process *process = processes; process; process = process->next)
        process->attached = false;
}

void processes_disown(void) {
    for (Process *process = processes, *next; process; process = next) {
        next = process->next;
        if (process->is_helper)
            process_release(process);
        else if (process->id != WORKLOAD)
            process->id |= 1ULL << 63; /* the host's ids have 63 bits */
    }
}

/* The exit record is never dropped or skipped, so every reader learns how the process ended. */
static uint64_t nearest_retained(const Process *process, uint64_t offset) {
    size_t droppable = process->output.size - (process->state == PROCESS_FINISHED ? EXIT_RECORD_SIZE : 0);
    return MAX(process->output_offset, MIN(offset, process->output_offset + droppable));
}

Slice process_output(const Process *process, uint64_t *offset) {
    *offset = nearest_retained(process, *offset);
    size_t skipped = *offset - process->output_offset, size = process->output.size - skipped;
    return (Slice){size ? queue_front(&process->output) + skipped : NULL, size};
}

void process_acknowledge(Process *process, uint64_t offset) {
    offset = nearest_retained(process, offset);
    queue_drop(&process->output, offset - process->output_offset);
    process->output_offset = offset;
}

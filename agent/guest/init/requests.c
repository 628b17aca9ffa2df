#include "requests.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "channel.h"
#include "process.h"
#include "procfs.h"
#include "system.h"

enum { MAX_READ = 128 << 10, INPUT_WINDOW = 128 << 10, MAX_INPUT = 1 << 20, MAX_WAITING = 1024 };

typedef struct {
    Kind kind;
    uint64_t number; /* 0 if the host wants no answer */
    uint64_t process, offset;
} Request;

static Request waiting[MAX_WAITING];
static size_t waiting_count;
static Queue answer; /* the fields of the next answer */

static void send_answer(Request request, Kind kind) {
    put_number(&answer, TAG_REQUEST, request.number);
    if (request.number)
        channel_send(kind, (Slice){queue_front(&answer), answer.size});
    queue_drop(&answer, answer.size);
}

static void done(Request request) { send_answer(request, KIND_DONE); }

/* `error` is one of the codes in swarm/errors.py. */
static void refuse(Request request, const char *error, const char *text) {
    put_bytes(&answer, TAG_ERROR, error, strlen(error));
    put_bytes(&answer, TAG_TEXT, text, strlen(text));
    send_answer(request, KIND_FAILED);
}

static void refuse_start(Request request, int exit_code, const char *text) {
    put_number(&answer, TAG_EXIT_CODE, exit_code);
    refuse(request, "failed", text);
}

static Process *find_or_refuse(Request request) {
    Process *process = process_find(request.process);
    if (!process)
        refuse(request, "not_found", "the VM has no such process; it has been released, or never started");
    return process;
}

static void wait_to_answer(Request request) {
    if (waiting_count == MAX_WAITING)
        refuse(request, "unavailable", "the VM has too many unanswered requests; try again later");
    else
        waiting[waiting_count++] = request;
}

static bool answer_start(Request request, Process *process) {
    if (process->state == PROCESS_STARTING)
        return false;
    if (!process->failure.exit_code) {
        done(request);
        return true;
    }
    refuse_start(request, process->failure.exit_code, process->failure.text);
    if (process->id != WORKLOAD)
        process_release(process);
    return true;
}

static bool answer_read(Request request, const Process *process) {
    Slice output = process_output(process, &request.offset);
    if (!output.size)
        return false;
    put_number(&answer, TAG_OFFSET, request.offset);
    put_bytes(&answer, TAG_DATA, output.bytes, MIN(output.size, MAX_READ));
    done(request);
    return true;
}

/* The bytes are taken already. Holding back the answer is the flow control. */
static bool answer_write(Request request, const Process *process) {
    if (process->input.size > INPUT_WINDOW)
        return false;
    done(request);
    return true;
}

static bool try_to_answer(Request request) {
    Process *process = find_or_refuse(request);
    if (!process)
        return true;
    if (request.kind == KIND_READ)
        return answer_read(request, process);
    if (request.kind == KIND_WRITE)
        return answer_write(request, process);
    return answer_start(request, process);
}

void requests_answer_waiting(void) {
    size_t kept = 0;
    for (size_t i = 0; i < waiting_count; i++)
        if (!try_to_answer(waiting[i]))
            waiting[kept++] = waiting[i];
    waiting_count = kept;
}

/* A new connection: whoever asked before is gone. */
static void on_hello(Request request) {
    waiting_count = 0;
    processes_detach();
    put_number(&answer, TAG_VERSION, CONTRACT_VERSION);
    put_number(&answer, TAG_LEVEL, LEVEL);
    put_number(&answer, TAG_BOOTED, process_find(WORKLOAD)->state != PROCESS_NEW);
    done(request);
}

static void on_boot(Request request, Slice contract) {
    Process *workload = process_find(WORKLOAD);
    uint64_t version = field_number(contract, TAG_VERSION);
    if (version != CONTRACT_VERSION) {
        Failure refusal;
        fail(&refusal, EXIT_SETUP_FAILED,
             "the agent sent boot contract version %lu, and the guest's init takes version %d; "
             "reinstall Ignite so that both come from one release",
             version, CONTRACT_VERSION);
        console_say("%s", refusal.text);
        refuse_start(request, refusal.exit_code, refusal.text);
        return;
    }
    if (workload->state == PROCESS_NEW) {
        if (!system_apply_contract(contract, &workload->failure))
            process_never_started(workload);
        else if (field_number(contract, TAG_IDLE))
            workload->state = PROCESS_RUNNING; /* with no process, and so for ever */
        else
            process_start(workload, contract);
    }
    wait_to_answer(request);
}

static void on_configure(Request request, Slice fields, bool (*configure)(Slice, Failure *)) {
    Failure failure;
    if (configure(fields, &failure))
        done(request);
    else
        refuse_start(request, failure.exit_code, failure.text);
}

/* A helper needs only the file systems. */
static const char *obstacle_to(Slice spec) {
    const Process *workload = process_find(WORKLOAD);
    if (field_number(spec, TAG_JOB))
        return workload->state == PROCESS_NEW || workload->failure.exit_code ? "the VM has not started"
                                                                             : NULL;
    if (workload->state != PROCESS_RUNNING)
        return "the VM's workload is not running";
    return processes_are_paused() ? "the VM is paused; unpause it first" : NULL;
}

static void on_exec(Request request, Slice spec) {
    if (!process_find(request.process)) {
        const char *obstacle = obstacle_to(spec);
        if (obstacle) {
            refuse_start(request, EXIT_SETUP_FAILED, obstacle);
            return;
        }
        Process *process = process_create(request.process);
        if (!process) {
            refuse_start(request, EXIT_SETUP_FAILED, "the VM has 256 execs already; wait for one to end");
            return;
        }
        process_start(process, spec);
    }
    wait_to_answer(request);
}

static void detach(Process *process) {
    process->attached = false;
    for (size_t i = 0; i < waiting_count; i++) {
        if (waiting[i].kind == KIND_READ && waiting[i].process == process->id) {
            refuse(waiting[i], "conflict", "another reader has taken over this output");
            waiting[i] = waiting[--waiting_count];
            return;
        }
    }
}

static void on_read(Request request, Process *process) {
    if (request.offset > process->output_offset + process->output.size) {
        refuse(request, "invalid", "the offset lies beyond the process's output");
        return;
    }
    detach(process);
    process->attached = true;
    wait_to_answer(request);
}

static void on_write(Request request, Process *process, Slice fields) {
    Slice data = field_bytes(fields, TAG_DATA);
    if (field_number(fields, TAG_WRITER) != process->writer) {
        if (request.offset) {
            refuse(request, "conflict", "another writer has taken over this input");
            return;
        }
        process->writer = field_number(fields, TAG_WRITER);
        process->input_offset = 0;
    }
    if (request.offset > process->input_offset) {
        refuse(request, "invalid", "the offset leaves a gap in the process's input");
        return;
    }
    size_t repeated = MIN(process->input_offset - request.offset, data.size), fresh = data.size - repeated;
    if (fresh && (process->input_ended || process->input.size + fresh > MAX_INPUT)) {
        refuse(request, "conflict", "the process's input is closed, or earlier writes are unanswered");
        return;
    }
    queue_append(&process->input, data.bytes + repeated, fresh);
    process->input_offset += fresh;
    wait_to_answer(request);
}

static void on_signal(Request request, const Process *process, Slice fields) {
    pid_t target = field_number(fields, TAG_WHOLE_GROUP) ? -process->group : process->pid;
    if (process->state == PROCESS_NEW)
        refuse(request, "conflict", "the VM's workload has not started yet");
    else if (target && kill(target, field_number(fields, TAG_SIGNAL)) < 0 && errno == EINVAL)
        refuse(request, "invalid", "there is no signal with that number");
    else
        done(request);
}

static void on_freeze(Request request, bool frozen) {
    Failure failure;
    if (processes_set_paused(frozen) || fail_errno(&failure, "the guest's kernel cannot freeze processes"))
        done(request);
    else
        refuse(request, "failed", failure.text);
}

static void on_sockets(Request request) {
    Queue ports = {0};
    put_number(&answer, TAG_COUNT, survey_sockets(&ports));
    put_bytes(&answer, TAG_DATA, ports.memory, ports.size);
    free(ports.memory);
    done(request);
}

static void on_release(Request request) {
    Process *process = process_find(request.process);
    if (process && process->id != WORKLOAD)
        process_release(process);
    done(request);
}

void requests_handle(Kind kind, Slice fields) {
    Request request = {kind, field_number(fields, TAG_REQUEST), field_number(fields, TAG_PROCESS),
                       field_number(fields, TAG_OFFSET)};
    Process *process;
    switch (kind) {
    case KIND_HELLO:
        on_hello(request);
        break;
    case KIND_BOOT:
        on_boot(request, fields);
        break;
    case KIND_CONFIGURE:
        on_configure(request, fields, system_configure);
        break;
    case KIND_RENEW:
        processes_disown();
        on_configure(request, fields, system_renew);
        break;
    case KIND_EXEC:
        on_exec(request, fields);
        break;
    case KIND_READ:
        if ((process = find_or_refuse(request)))
            on_read(request, process);
        break;
    case KIND_ACKNOWLEDGE:
        if ((process = process_find(request.process)))
            process_acknowledge(process, request.offset);
        break;
    case KIND_DETACH:
        if ((process = process_find(request.process)))
            detach(process);
        break;
    case KIND_WRITE:
        if ((process = find_or_refuse(request)))
            on_write(request, process, fields);
        break;
    case KIND_CLOSE_INPUT:
        if ((process = find_or_refuse(request))) {
            process->input_ended = true;
            done(request);
        }
        break;
    case KIND_SIGNAL:
        if ((process = find_or_refuse(request)))
            on_signal(request, process, fields);
        break;
    case KIND_RELEASE:
        on_release(request);
        break;
    case KIND_RESIZE:
        if ((process = find_or_refuse(request))) {
            process_resize(process, fields);
            done(request);
        }
        break;
    case KIND_FREEZE:
        on_freeze(request, field_number(fields, TAG_FROZEN));
        break;
    case KIND_SOCKETS:
        on_sockets(request);
        break;
    case KIND_SET_CLOCK:
        if (system_set_clock(field_number(fields, TAG_TIME)))
            done(request);
        else
            refuse(request, "invalid", "the guest's kernel refused the time");
        break;
    default:
        refuse(request, "conflict", "this VM was started by an older release of Ignite; restart the VM");
    }
}

/* PID 1 of every guest: one thread, one loop. docs/guest.md describes its protocol. */
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "channel.h"
#include "process.h"
#include "requests.h"
#include "system.h"

enum { POLL_CHANNEL, POLL_CHILDREN, POLL_PROCESSES };

static int watch_children(void) {
    sigset_t child;
    sigemptyset(&child);
    sigaddset(&child, SIGCHLD);
    sigprocmask(SIG_BLOCK, &child, NULL);
    int watcher = signalfd(-1, &child, SFD_NONBLOCK | SFD_CLOEXEC);
    if (watcher < 0)
        die("cannot watch for ended processes");
    return watcher;
}

int main(void) {
    if (getpid() != 1) {
        fputs("ignite-init only runs as PID 1 of a guest\n", stderr);
        return EXIT_SETUP_FAILED;
    }
    console_open();
    signal(SIGPIPE, SIG_IGN);
    system_start();
    process_create(WORKLOAD);

    static struct pollfd polls[POLL_PROCESSES + MAX_PROCESSES * POLLS_PER_PROCESS];
    polls[POLL_CHANNEL] = (struct pollfd){.fd = channel_open(), .events = POLLIN};
    polls[POLL_CHILDREN] = (struct pollfd){.fd = watch_children(), .events = POLLIN};
    for (;;) {
        int timeout_ms;
        size_t count = POLL_PROCESSES + processes_watch(polls + POLL_PROCESSES, &timeout_ms);
        poll(polls, count, timeout_ms);

        struct signalfd_siginfo ended;
        if (polls[POLL_CHILDREN].revents)
            read(polls[POLL_CHILDREN].fd, &ended, sizeof ended);
        if (polls[POLL_CHANNEL].revents)
            channel_receive(requests_handle);
        processes_advance(channel_connected());
        requests_answer_waiting();
        channel_flush();
    }
}

#include "command.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "system.h"

/* Nothing here frees memory or closes files: the process is about to exec or exit. */

#define DEFAULT_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

enum { MAX_TABLE = 16 << 20 };

typedef struct {
    uid_t uid;
    gid_t gid;
    const char *name, *home; /* no name if the image's passwd lacks the user */
    Queue groups;            /* of gid_t */
} Identity;

static bool parse_id(const char *text, unsigned *id) {
    if (!*text || text[strspn(text, "0123456789")])
        return false;
    unsigned long long number = strtoull(text, NULL, 10);
    *id = number;
    return number <= INT_MAX;
}

/* musl takes the last character of every line for a newline, also where the file ends without one. */
static FILE *open_table(const char *path) {
    Queue text = {0};
    int file = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t size;
    while (text.size < MAX_TABLE && (size = read(file, queue_reserve(&text, BUFSIZ), BUFSIZ)) > 0)
        text.size += size;
    queue_append(&text, "\n", 1);
    return fmemopen(queue_front(&text), text.size, "r");
}

static bool find_user(const char *user, Identity *identity) {
    bool numeric = parse_id(user, &identity->uid);
    FILE *file = open_table("/etc/passwd");
    for (struct passwd *entry; file && (entry = fgetpwent(file));) {
        if (numeric ? entry->pw_uid == identity->uid : strcmp(entry->pw_name, user) == 0) {
            identity->uid = entry->pw_uid;
            identity->gid = entry->pw_gid;
            identity->name = allocated(strdup(entry->pw_name));
            if (*entry->pw_dir)
                identity->home = allocated(strdup(entry->pw_dir));
            return true;
        }
    }
    return numeric;
}

static bool find_group(const char *group, gid_t *gid) {
    if (parse_id(group, gid))
        return true;
    FILE *file = open_table("/etc/group");
    for (struct group *entry; file && (entry = fgetgrent(file));) {
        if (strcmp(entry->gr_name, group) == 0) {
            *gid = entry->gr_gid;
            return true;
        }
    }
    return false;
}

static void add_memberships(Identity *identity) {
    FILE *file = open_table("/etc/group");
    for (struct group *entry; file && (entry = fgetgrent(file));)
        for (char **member = entry->gr_mem; *member; member++)
            if (strcmp(*member, identity->name) == 0 && entry->gr_gid != identity->gid)
                queue_append(&identity->groups, &entry->gr_gid, sizeof(gid_t));
}

/* USER[:GROUP], each a name or a number. Naming a group leaves out the user's other groups. */
static bool resolve_identity(char *group, Identity *identity, Failure *failure) {
    const char *user = strsep(&group, ":");
    if (!find_user(*user ? user : "0", identity))
        return fail(failure, EXIT_SETUP_FAILED,
                    "the image's /etc/passwd has no user \"%.100s\"; name one it has, or a number", user);
    if (group && *group) {
        if (!find_group(group, &identity->gid))
            return fail(failure, EXIT_SETUP_FAILED,
                        "the image's /etc/group has no group \"%.100s\"; name one it has, or a number",
                        group);
    } else if (identity->name) {
        add_memberships(identity);
    }
    queue_append(&identity->groups, &identity->gid, sizeof(gid_t));
    return true;
}

static bool assume_identity(const Identity *identity) {
    /* Opening /dev/stdout opens the pipe or terminal anew, which is checked against its owner. */
    struct stat status;
    for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
        if (fstat(stream, &status) == 0 && (S_ISFIFO(status.st_mode) || isatty(stream)) &&
            fchown(stream, identity->uid, identity->gid) < 0)
            return false;
    const gid_t *groups = (const void *)queue_front(&identity->groups);
    return setgroups(identity->groups.size / sizeof(gid_t), groups) == 0 && setgid(identity->gid) == 0 &&
           setuid(identity->uid) == 0;
}

static void set_environment(Slice spec, const Identity *identity) {
    char hostname[HOST_NAME_MAX + 1] = "";
    gethostname(hostname, sizeof hostname);
    clearenv();
    setenv("PATH", DEFAULT_PATH, true);
    setenv("HOSTNAME", hostname, true);
    if (field_number(spec, TAG_TTY))
        setenv("TERM", "xterm", true);
    for (Slice variable; field_next(&spec, TAG_VARIABLE, &variable);)
        putenv(slice_text(variable));
    const char *home = getenv("HOME");
    setenv("HOME", identity->home, !home || !*home);
}

static char **arguments_of(Slice spec) {
    Queue arguments = {0};
    char *argument;
    do {
        Slice value;
        argument = field_next(&spec, TAG_ARGUMENT, &value) ? slice_text(value) : NULL;
        queue_append(&arguments, &argument, sizeof argument);
    } while (argument);
    return (void *)queue_front(&arguments);
}

/* Unlike execvp, this does not take an unreadable directory for a program that cannot be run. */
static const char *find_program(const char *name) {
    if (strchr(name, '/'))
        return name;
    static char candidate[PATH_MAX];
    char *directories = allocated(strdup(getenv("PATH")));
    for (const char *directory; (directory = strsep(&directories, ":"));) {
        struct stat status;
        snprintf(candidate, sizeof candidate, "%s/%s", *directory ? directory : ".", name);
        if (stat(candidate, &status) == 0 && S_ISREG(status.st_mode) && access(candidate, X_OK) == 0)
            return candidate;
    }
    return NULL;
}

static void execute(char **arguments, Failure *failure) {
    const char *name = arguments[0] ? arguments[0] : "", *program = find_program(name);
    if (!program) {
        fail(failure, EXIT_NOT_FOUND, "cannot run \"%.200s\": executable file not found in $PATH", name);
        return;
    }
    execv(program, arguments);
    int error = errno;
    bool missing = error == ENOENT || error == ENOTDIR;
    fail(failure, missing ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE, "cannot run \"%.200s\": %s", name,
         missing && access(program, F_OK) == 0 ? "the image lacks its interpreter or dynamic loader"
                                               : strerror(error));
}

void command_execute(Slice spec, bool create_workdir, Failure *failure) {
    Identity identity = {.home = "/"};
    if (!resolve_identity(slice_text(field_bytes(spec, TAG_USER)), &identity, failure))
        return;
    const char *workdir = slice_text(field_bytes(spec, TAG_WORKDIR));
    if (*workdir && ((create_workdir && !make_directories(workdir)) || chdir(workdir) < 0)) {
        fail(failure, EXIT_CANNOT_EXECUTE, "cannot use \"%.200s\" as the working directory: %s", workdir,
             strerror(errno));
        return;
    }
    if (!assume_identity(&identity)) {
        fail_errno(failure, "cannot become user %u", identity.uid);
        return;
    }
    set_environment(spec, &identity);
    execute(arguments_of(spec), failure);
}

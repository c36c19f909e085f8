/* Runs one case, and holds what the cases share. */
#include "check.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>

enum { MAX_CASES = 128, REFUSED = 77 };

static struct { const char *name; void (*run)(aeEventLoop *); } cases[MAX_CASES];
static int case_count, sockets[SETSIZE], socket_count;
static char notes[256];
void *last_data;
int last_fd, last_mask;

void add_case(const char *name, void (*run)(aeEventLoop *)) {
    CHECK(case_count < MAX_CASES);
    cases[case_count].name = name;
    cases[case_count++].run = run;
}

void check_equal(long long got, long long want, const char *what, const char *file, int line) {
    if (got == want) return;
    fprintf(stderr, "%s:%d: %s is %lld, not %lld\n", file, line, what, got, want);
    _exit(1);
}

void check_notes(const char *want, const char *file, int line) {
    if (strcmp(notes, want)) {
        fprintf(stderr, "%s:%d: saw \"%s\", not \"%s\"\n", file, line, notes, want);
        _exit(1);
    }
    memset(notes, 0, sizeof notes);
}

void note(char letter) {
    CHECK(strlen(notes) + 1 < sizeof notes);
    notes[strlen(notes)] = letter;
}

Pair quiet_pair(void) {
    int *ends = &sockets[socket_count];
    CHECK((socket_count += 2) <= SETSIZE);
    OK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    OK(fcntl(ends[0], F_SETFL, O_NONBLOCK));
    OK(fcntl(ends[1], F_SETFL, O_NONBLOCK));
    return (Pair){ends[0], ends[1]};
}

Pair readable_pair(void) {
    Pair pair = quiet_pair();
    send_byte(pair.peer);
    return pair;
}

void send_byte(int fd) { EQ(write(fd, "x", 1), 1); }

void take_byte(int fd) {
    char byte;
    EQ(read(fd, &byte, 1), 1);
}

long long micros(void) {
    struct timespec now;
    OK(clock_gettime(CLOCK_MONOTONIC, &now));
    return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

void reap(pid_t child) {
    int status;
    CHECK(child > 0);
    EQ(waitpid(child, &status, 0), child);
    EQ(status, 0);
}

void on_a_thread(void *(*work)(void *)) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, work, NULL));
    OK(pthread_join(thread, NULL));
}

FILE_PROC(note_r) { note('r'), last_fd = fd, last_data = data, last_mask = mask; }
FILE_PROC(note_w) { note('w'), last_fd = fd, last_data = data, last_mask = mask; }
TIME_PROC(note_t) { return note('t'), last_data = data, AE_NOMORE; }
FINALIZER(note_f) { note('f'); }
HOOK(note_b) { note('b'); }
HOOK(note_a) { note('a'); }

/* The harness ends only the process that it started, so a child that hangs has to end itself. */
static void limit_child(void) { alarm(60); }

/* Under a small limit a case could get its first io_uring and not its second. With no locked memory
 * at all, a kernel that charges for rings refuses the first, and the case is skipped. */
static void forgo_scarce_locked_memory(void) {
#ifdef __linux__
    struct rlimit limit;
    OK(getrlimit(RLIMIT_MEMLOCK, &limit));
    if (limit.rlim_cur < 8 << 20) limit.rlim_cur = 0;
    OK(setrlimit(RLIMIT_MEMLOCK, &limit));
#endif
}

int main(int argc, char **argv) {
    if (argc < 2) {
        for (int i = 0; i < case_count; i++) puts(cases[i].name);
        return 0;
    }
    OK(pthread_atfork(NULL, NULL, limit_child));
    forgo_scarce_locked_memory();
    aeEventLoop *el = aeCreateEventLoop(SETSIZE);
    if (!el) {
        /* These are how a kernel or a sandbox says no. Anything else is a failure. */
        int refused = errno == EPERM || errno == EACCES || errno == ENOSYS || errno == ENOMEM ||
                      errno == ENOTSUP;
        perror("aeCreateEventLoop");
        return refused ? REFUSED : 1;
    }
    for (int i = 0; i < case_count; i++) {
        if (strcmp(cases[i].name, argv[1])) continue;
        cases[i].run(el);
        aeDeleteEventLoop(el);
        while (socket_count) close(sockets[--socket_count]);
        return 0;
    }
    fprintf(stderr, "there is no case %s\n", argv[1]);
    return 1;
}

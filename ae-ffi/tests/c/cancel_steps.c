/* Cancelling at every instruction of a turn, through which x86's trap flag steps. */
#include "check.h"

#include <pthread.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/syscall.h>

#define TRAP_FLAG 0x100

static volatile int steps, turns;

static void set_trap_flag(int on) {
    unsigned long long flags = __builtin_ia32_readeflags_u64();
    __builtin_ia32_writeeflags_u64(on ? flags | TRAP_FLAG : flags & ~TRAP_FLAG);
}

/* Runs after each instruction. A child unwinds from here, as the handler of a cancellation does. */
static void unwind_a_copy(UNUSED int signal, siginfo_t *trap, UNUSED void *context) {
    /* The vDSO starts over whenever the clock has ticked, so it would never finish at this pace. */
    if ((unsigned long)trap->si_addr - getauxval(AT_SYSINFO_EHDR) < 0x2000) return;
    pid_t child = syscall(SYS_fork);
    if (!child) pthread_exit(NULL);
    reap(child);
    steps++;
}

static void leave(UNUSED void *none) { _exit(0); }

static HOOK(step_through_the_second_turn) {
    set_trap_flag(++turns == 2);
    if (turns == 3) aeStop(el);
}

static HOOK(do_nothing) {}
static FILE_PROC(stay_ready) {}
static TIME_PROC(end_in_the_second_turn) { return turns < 2 ? 0 : AE_NOMORE; }

CASE(cancel_at_each_instruction_of_a_turn) {
    struct sigaction action = {.sa_sigaction = unwind_a_copy, .sa_flags = SA_SIGINFO};
    OK(sigaction(SIGTRAP, &action, NULL));
    OK(aeCreateFileEvent(el, readable_pair().fd, BOTH, stay_ready, NULL));
    aeCreateTimeEvent(el, 0, end_in_the_second_turn, NULL, note_f);
    aeSetBeforeSleepProc(el, step_through_the_second_turn);
    aeSetAfterSleepProc(el, do_nothing);
    pthread_cleanup_push(leave, NULL);
    aeMain(el);
    pthread_cleanup_pop(0);
    SAW("f");
    CHECK(steps > 100);
}

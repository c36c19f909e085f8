/* What ae.c takes from the rest of Redis. The allocator is plain malloc, with no accounting. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

void *zmalloc(size_t size) { return malloc(size); }
void *zrealloc(void *block, size_t size) { return realloc(block, size); }
void zfree(void *block) { free(block); }
int anetCloexec(int fd) { return fcntl(fd, F_SETFD, FD_CLOEXEC); }

void _serverPanic(const char *file, int line, const char *message, ...) {
    fprintf(stderr, "%s:%d: %s\n", file, line, message);
    abort();
}

void _serverAssert(const char *what, const char *file, int line) { _serverPanic(file, line, what); }

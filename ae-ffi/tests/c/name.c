/* Prints the backend's name before and after a loop exists, or why there is no loop. */
#include <errno.h>
#include <stdio.h>

#include "ae.h"

int main(void) {
    const char *before = aeGetApiName();
    aeEventLoop *el = aeCreateEventLoop(16);
    if (!el) {
        printf("NULL %s\n", errno == EINVAL ? "EINVAL" : "other");
        return 0;
    }
    printf("%s %s\n", before, aeGetApiName());
    aeDeleteEventLoop(el);
    return 0;
}

/* What the replay's script needs from the side that it is built against. */
#ifndef REPLAY_H
#define REPLAY_H

#include "ae.h"

/* The script's descriptors have the same numbers on both sides, above any that a backend takes. */
enum { FIRST_FD = 40, SLOTS = 6, END_FD = FIRST_FD + SLOTS };

extern long lines; /* How many lines have been printed. */
extern int depth;  /* How many turns are under way. */

#ifdef REFERENCE
/* Makes each poll list its descriptors in the order that libae's trace shows. */
void follow(const char *trace);
/* aeProcessEvents, which leaves the batch of an outer turn as it was. */
int take_turn(aeEventLoop *el, int flags);
#else
#define follow(trace) ((void)(trace))
#define take_turn aeProcessEvents
#endif

#endif

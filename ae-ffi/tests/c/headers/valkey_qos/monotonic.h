/* The program's clock. This header has no include guard whose name ae.c could test. */
#pragma once

#include <stdint.h>

const char *monotonicInit(void);

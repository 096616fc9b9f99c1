/* The whole library. Each build_*.c sets LANES for one instruction set and includes this. */
#if LANES > 4
#include <immintrin.h>
#endif

#include "vector.h"

#include "fft.h"

#include "detector.h"

#include "sweep.h"

#include "pointwise.h"

#include "zoom.h"

#include "resample.h"

#include "jobs.h"

#include "scan.h"

#include "two_loop.h"

#include "variation.h"

/* The widest build that this processor runs. */
int widest_lanes(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 16;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
    return 4;
}

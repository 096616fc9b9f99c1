/* Counters by which threads take jobs, and wait for those before them. */
#include <sched.h>

enum { CACHE_LINE = 8 /* counters */ };

INLINE void await_count(const int64_t *counter, int64_t count) {
    for (int spins = 0; __atomic_load_n(counter, __ATOMIC_ACQUIRE) < count; spins++)
        if (spins > 2000) sched_yield();
}

INLINE void count_up(int64_t *counter) { __atomic_fetch_add(counter, 1, __ATOMIC_RELEASE); }

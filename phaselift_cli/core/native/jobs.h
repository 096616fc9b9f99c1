/* Threads go through the same stages, and take each stage's jobs as they come. A stage begins when
 * all jobs before it are done. No thread waits for another that has not taken a job. */
#include <sched.h>

enum { CACHE_LINE = 8 /* counters */ };
enum { HANDED_OUT, DONE, TAKEN /* two for each stage: from its start, and from its end */ };

typedef struct {
    int64_t *counters; /* that the team shares, each on a cache line of its own */
    int64_t number;
    int64_t stage, earlier_jobs, ticket, is_working;
} Worker;

INLINE int64_t count_up(const Worker *worker, int64_t counter) {
    return __atomic_fetch_add(worker->counters + CACHE_LINE * counter, 1, __ATOMIC_ACQ_REL);
}

INLINE Worker worker_in(int64_t *counters, int64_t number) {
    Worker worker = {.counters = counters, .number = number};
    worker.ticket = count_up(&worker, HANDED_OUT);
    return worker;
}

/* Ends the last job, and gives the next of this stage's `count`; or -1, and goes to the next stage. */
static int64_t next_job(Worker *worker, int64_t count) {
    if (worker->is_working) count_up(worker, DONE), worker->ticket = count_up(worker, HANDED_OUT);
    worker->is_working = worker->ticket < worker->earlier_jobs + count;
    if (!worker->is_working) return worker->earlier_jobs += count, worker->stage++, -1;
    const int64_t *done = worker->counters + CACHE_LINE * DONE;
    for (int spins = 0; __atomic_load_n(done, __ATOMIC_ACQUIRE) < worker->earlier_jobs; spins++)
        if (spins > 2000) sched_yield();
    return worker->ticket - worker->earlier_jobs;
}

/* The same, but every other worker takes the jobs from the end. So the pieces of an array stay
 * with one core from stage to stage. */
static int64_t next_piece(Worker *worker, int64_t count) {
    if (next_job(worker, count) < 0) return -1;
    const int64_t from_end = worker->number % 2;
    const int64_t taken = count_up(worker, TAKEN + 2 * worker->stage + from_end);
    return from_end ? count - 1 - taken : taken;
}

/* The direction of L-BFGS, as in core/two_loop.py. Each stage adds one stored vector to it, and
 * in the same pass takes its inner product with the next. */
enum { PIECES = 16 };

typedef struct {
    int64_t size, count;
    double scale;
    const float *gradient, **moves, **changes; /* the newest last */
    const double *curvatures;
    float *direction;
    double *products; /* stage, piece */
} TwoLoop;

static double product_of(const TwoLoop *loop, int64_t stage) {
    double sum = 0;
    for (int piece = 0; piece < PIECES; piece++) sum += loop->products[stage * PIECES + piece];
    return sum;
}

static void run_stage(const TwoLoop *loop, int64_t stage, int64_t piece) {
    const int64_t count = loop->count, back = count - stage, on = stage - count - 1;
    const float *old = stage ? loop->direction : loop->gradient, *added = old, *next;
    float kept = stage ? 1 : -1, weight = 0;
    if (stage > count) {
        added = loop->moves[on];
        weight = (product_of(loop, count - 1 - on) - product_of(loop, stage - 1)) /
                 loop->curvatures[on];
    } else if (stage) {
        added = loop->changes[back], kept = back ? 1 : loop->scale;
        weight = -kept * product_of(loop, stage - 1) / loop->curvatures[back];
    }
    next = back > 0 ? loop->moves[back - 1] : on + 1 < count ? loop->changes[on + 1] : added;
    const int64_t to = loop->size * (piece + 1) / PIECES;
    float *direction = loop->direction;
    double sum = 0;
    for (int64_t start = loop->size * piece / PIECES; start < to; start += RUN) {
        const int64_t end = smaller(start + RUN, to);
        int64_t i = start;
        vec run = ZERO;
        for (; i + LANES <= end; i += LANES) {
            const vec value = kept * *(const vec *)(old + i) + weight * *(const vec *)(added + i);
            run += value * *(const vec *)(next + i);
            *(vec *)(direction + i) = value;
        }
        for (; i < end; i++) sum += (direction[i] = kept * old[i] + weight * added[i]) * next[i];
        sum += total(run);
    }
    loop->products[stage * PIECES + piece] = sum;
}

void two_loop(const TwoLoop *loop, int64_t *counters, int64_t number) {
    Worker worker = worker_in(counters, number);
    for (int64_t stage = 0, piece; stage <= 2 * loop->count; stage++)
        while ((piece = next_piece(&worker, PIECES)) >= 0) run_stage(loop, stage, piece);
}

/* How threads share a scan. Memory that two cores write in turn is slow, so each job keeps what it
 * finds to itself, and later jobs collect that for one part of the planes each. */

/* Neighbouring frames add to their own share of each gradient. */
static void sweep_run(const Scan *scan, Desk desk, int64_t run) {
    const Plane *planes = scan->planes;
    if (scan->by_background)
        desk.by_background = scan->by_background + run * desk.strips * scan->across.length;
    for (int64_t at = 0; at <= scan->modes; at++)
        if (planes[at].gradient) clear_span(planes + at, planes[at].shares, planes[at].spans[run]);
    for (int64_t turn = scan->bounds[run]; turn < scan->bounds[run + 1]; turn++) {
        const int64_t frame = scan->order[turn];
        double *slopes = scan->wants_positions ? scan->sums + SCAN_SUMS * frame + BY_POSITION : NULL;
        scan_frame(scan, desk, frame);
        for (int64_t at = 0; at <= scan->modes; at++)
            if (planes[at].gradient)
                paste(planes + at, frame, window_of(&desk, at), planes[at].shares,
                      planes[at].spans[run], slopes);
    }
}

static void gather_part(const Scan *scan, int64_t part) {
    for (const Plane *plane = scan->planes; plane <= scan->planes + scan->modes; plane++)
        if (plane->gradient) gather(plane, scan->runs, part_of(plane, part));
}

static void find_step(const Scan *scan, Desk desk, int64_t turn) {
    desk.window = desk_in(scan, scan->slots[turn % scan->batch]).window;
    scan_frame(scan, desk, scan->order[turn]);
}

static void take_steps(const Scan *scan, int64_t first, int64_t count, int64_t part) {
    for (int64_t at = 0; at <= (scan->probe_rate ? scan->modes : 0); at++)
        for (int64_t slot = 0; slot < count; slot++) {
            const Plane *plane = scan->planes + at;
            const Desk desk = desk_in(scan, scan->slots[slot]);
            paste(plane, scan->order[first + slot], window_of(&desk, at), plane->values,
                  part_of(plane, part), NULL);
        }
}

/* Each thread calls this with its own memory, and takes jobs until none is left: the runs and
 * then the PARTS of the gradients, or again and again a `batch` of frames and the PARTS of a step. */
void scan_sweep(const Scan *scan, cvec *memory) {
    const Desk desk = desk_in(scan, memory);
    const int64_t batch = scan->batch ? scan->batch : scan->runs, cycle = batch + PARTS;
    const int64_t count = scan->batch ? scan->count : scan->runs;
    for (int64_t *done = scan->counters + CACHE_LINE;; count_up(done)) {
        const int64_t job = __atomic_fetch_add(scan->counters, 1, __ATOMIC_RELAXED);
        const int64_t place = job % cycle, first = job / cycle * batch;
        const int64_t size = smaller(batch, count - first), part = place - size;
        if (size <= 0 || part >= PARTS) return;
        await_count(done, job - place + (part < 0 ? 0 : size));
        if (!scan->batch) part < 0 ? sweep_run(scan, desk, place) : gather_part(scan, part);
        else part < 0 ? find_step(scan, desk, first + place) : take_steps(scan, first, size, part);
    }
}

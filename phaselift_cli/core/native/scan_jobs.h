/* How threads share a scan. Memory that two cores write in turn is slow, so each job keeps what it
 * finds to itself, and later jobs collect that for one part of the planes each. */

/* Neighbouring frames add to their own share of each gradient. */
static void sweep_run(const Scan *scan, Workspace workspace, int64_t run) {
    const Plane *planes = scan->planes;
    if (scan->by_background)
        workspace.by_background = scan->by_background + run * workspace.strips * scan->across.length;
    for (int64_t at = 0; at < scan->slices + scan->modes; at++)
        if (planes[at].shares) clear_span(planes + at, planes[at].shares, planes[at].spans[run]);
    for (int64_t turn = scan->bounds[run]; turn < scan->bounds[run + 1]; turn++) {
        const int64_t frame = scan->order[turn];
        double *derivatives = scan->wants_positions ? scan->sums + SCAN_SUMS * frame + BY_POSITION : NULL;
        scan_frame(scan, workspace, frame);
        for (int64_t at = 0; at < scan->slices + scan->modes; at++)
            if (planes[at].shares)
                paste(planes + at, frame, window_of(&workspace, at), planes[at].shares,
                      planes[at].spans[run], derivatives);
    }
}

static void find_step(const Scan *scan, Workspace workspace, int64_t turn) {
    workspace.window = workspace_in(scan, scan->workspaces[turn % scan->batch]).window;
    scan_frame(scan, workspace, scan->order[turn]);
}

static void take_steps(const Scan *scan, int64_t first, int64_t count, int64_t part) {
    for (int64_t at = 0; at < scan->slices + (scan->probe_rate ? scan->modes : 0); at++)
        for (int64_t slot = 0; slot < count; slot++) {
            const Plane *plane = scan->planes + at;
            const Workspace workspace = workspace_in(scan, scan->workspaces[slot]);
            paste(plane, scan->order[first + slot], window_of(&workspace, at), plane->values,
                  part_of(plane, part), NULL);
        }
}

/* A batch's frames are in the order of their rows, as the parts are. */
static void descend(const Scan *scan, const Workspace workspace, Worker *worker) {
    for (int64_t first = 0, at; first < scan->count; first += scan->batch) {
        const int64_t size = smaller(scan->batch, scan->count - first);
        while ((at = next_piece(worker, size)) >= 0) find_step(scan, workspace, first + at);
        while ((at = next_piece(worker, PARTS)) >= 0) take_steps(scan, first, size, at);
    }
}

void scan_sweep(const Scan *scan, int64_t *counters, int64_t number) {
    const Workspace workspace = workspace_in(scan, scan->workspaces[scan->batch + number]);
    const Plane *planes = scan->planes, *end = planes + scan->slices + scan->modes;
    Worker worker = worker_in(counters, number);
    int64_t at;
    while ((at = next_piece(&worker, PARTS)) >= 0)
        for (const Plane *plane = planes; plane < end; plane++) load(plane, part_of(plane, at));
    if (scan->batch) descend(scan, workspace, &worker);
    else while ((at = next_job(&worker, scan->runs)) >= 0) sweep_run(scan, workspace, at);
    while ((at = next_piece(&worker, PARTS)) >= 0)
        for (const Plane *plane = planes; plane < end; plane++) {
            if (plane->shares) gather(plane, scan->runs, part_of(plane, at));
            if (plane->result) store(plane, part_of(plane, at));
        }
}

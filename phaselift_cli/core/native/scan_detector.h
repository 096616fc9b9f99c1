/* What happens to a strip of a scan's detector. `workspace->strip` comes with the summed power of
 * the modes, and leaves with the factor of their fields on the way back. */

INLINE vec counts_at(const uint16_t *counts, int64_t are_halves) {
#if LANES == 16
    ivec wide = (ivec)_mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i *)counts));
#elif LANES == 8
    ivec wide = (ivec)_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)counts));
#else
    ivec wide = {counts[0], counts[1], counts[2], counts[3]};
#endif
    if (!are_halves) return __builtin_convertvector(wide, vec);
    /* The exponent's bias grows by 112. A subnormal number has a leading one too many then. */
    const ivec size = (wide & 0x7fff) << 13, is_subnormal = size < 1 << 23;
    const vec normal = (vec)(size + (112 << 23));
    return (vec)((ivec)where(is_subnormal, 2 * normal - 0x1p-14f, normal) | (wide >> 15) * INT32_MIN);
}

static void find_roles(const Scan *scan, const Workspace *workspace, int64_t frame) {
    const int64_t size = workspace->strips * scan->across.length * LANES;
    memcpy(workspace->roles, scan->roles + scan->role_rows[frame] * size, size);
    for (int64_t at = scan->stray_bounds[frame]; at < scan->stray_bounds[frame + 1]; at++)
        workspace->roles[scan->strays[at] - frame * size] = UNUSED;
}

INLINE void compare(const Scan scan, const Workspace workspace, int64_t frame, int64_t strip,
                    const int loss_kind) {
    const int64_t columns = scan.across.length, within = strip * columns;
    const int64_t at = frame * workspace.strips * columns + within;
    const float gain = scan.gains[frame], shift = scan.parameter, unit = scan.count_scale;
    const float offset = scan.count_offset;
    Tally tally = {ZERO};
    vec by_gain = ZERO;
    for (int64_t i = 0; i < columns; i++) {
        vec g;
        if (scan.data) __builtin_prefetch(scan.data + at + columns + i);
        else __builtin_prefetch(scan.counts + (at + columns + i) * LANES);
        if (scan.data) g = scan.data[at + i];
        else g = unit * (counts_at(scan.counts + (at + i) * LANES, scan.has_halves) - offset);
        vec p = gain * workspace.strip[i] + scan.background[within + i];
        vec derivative = tallied_derivative(&tally, p, g, roles_at(workspace.roles, within + i), loss_kind, shift);
        by_gain += derivative * workspace.strip[i];
        if (workspace.by_background) workspace.by_background[within + i] += derivative;
        workspace.strip[i] = gain * derivative;
    }
    double *sums = scan.sums + SCAN_SUMS * frame;
    add_tally(sums, tally, loss_kind);
    sums[BY_GAIN] += total(by_gain);
}

static void detect(const Scan *scan, const Workspace *workspace, int64_t frame, int64_t strip) {
    const int64_t columns = scan->across.length, at = (frame * workspace->strips + strip) * columns;
    const float gain = scan->gains[frame], weight = gain * scan->parameter;
    switch (scan->operation) {
    case SCAN_INTENSITY:
        for (int64_t i = 0; i < columns; i++) scan->data[at + i] += weight * workspace->strip[i];
        break;
    case SCAN_NORMAL:
        for (int64_t i = 0; i < columns; i++) workspace->strip[i] = gain * scan->data[at + i];
        break;
    case SCAN_AMPLITUDE: compare(*scan, *workspace, frame, strip, FIT_AMPLITUDE); break;
    case SCAN_GAUSSIAN: compare(*scan, *workspace, frame, strip, FIT_GAUSSIAN); break;
    case SCAN_POISSON: compare(*scan, *workspace, frame, strip, FIT_POISSON); break;
    }
}

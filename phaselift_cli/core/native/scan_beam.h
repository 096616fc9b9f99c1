/* A beam that varies from frame to frame: each mode's window is refocused, and then tilted.
 * Both factors are products of one for the row and one for the column. */

enum { FOCUS_DOWN, FOCUS_ACROSS, TILT_DOWN, TILT_ACROSS, FACTORS };

/* Real parts, and then imaginary ones. */
INLINE const float *factors_of(const Scan *scan, int64_t frame, int which) {
    return scan->beam + (frame * FACTORS + which) * 2 * scan->beam_width;
}

INLINE cvec factor_at(const Scan *scan, const float *lanes, const float *single, const int adjoint) {
    const int64_t width = scan->beam_width;
    const cvec along = {*(const vec *)lanes, *(const vec *)(lanes + width)};
    const cvec both = product(along, (cvec){ZERO + single[0], ZERO + single[width]});
    return adjoint ? conjugate(both) : both;
}

/* The derivatives of the factors' phases by their parameter. */
INLINE const float *phases_of(const Scan *scan, int which) { return scan->beam_phases + which * scan->beam_width; }

INLINE vec torque(cvec gradient, cvec value) { return gradient.im * value.re - gradient.re * value.im; }

INLINE void refocus(const Scan *scan, const Workspace *workspace, int64_t frame, int64_t mode, const int adjoint) {
    const Window probe = window_of(workspace, scan->slices + mode);
    const float *down = factors_of(scan, frame, FOCUS_DOWN), *across = factors_of(scan, frame, FOCUS_ACROSS);
    cvec *field = workspace->fields + mode * workspace->field_size;
    vec derivative = ZERO;
    for (int64_t band = 0; band < probe.bands; band++) {
        for (int64_t row = 0; row < probe.rows; row++) workspace->line[row] = probe.at[row * probe.stride + band];
        memset(workspace->line + probe.rows, 0, (workspace->strips * LANES - probe.rows) * sizeof(cvec));
        forward_fft(workspace->line, &scan->down);
        band_to_strips(workspace, field, band);
    }
    for (int64_t strip = 0; strip < workspace->strips; strip++) {
        cvec *x = field + strip * workspace->stride, *kept = workspace->spectra + (x - workspace->fields);
        const vec of_rows = *(const vec *)(phases_of(scan, FOCUS_DOWN) + strip * LANES);
        forward_fft(x, &scan->across);
        for (int64_t i = 0; i < probe.columns; i++) {
            if (adjoint) derivative += torque(x[i], kept[i]) * (of_rows + phases_of(scan, FOCUS_ACROSS)[i]);
            x[i] = product(x[i], factor_at(scan, down + strip * LANES, across + i, adjoint));
            if (!adjoint) kept[i] = x[i];
        }
        inverse_fft(x, &scan->across);
        memset(x + probe.columns, 0, (probe.bands * LANES - probe.columns) * sizeof(cvec));
    }
    for (int64_t band = 0; band < probe.bands; band++) {
        band_from_strips(workspace, field, band);
        inverse_fft(workspace->line, &scan->down);
        for (int64_t row = 0; row < probe.rows; row++) probe.at[row * probe.stride + band] = workspace->line[row];
    }
    if (adjoint) scan->sums[SCAN_SUMS * frame + BY_BEAM + 2] += total(derivative);
}

INLINE void tilt(const Scan *scan, const Workspace *workspace, int64_t frame, int64_t mode, const int adjoint) {
    const Window probe = window_of(workspace, scan->slices + mode);
    const float *down = factors_of(scan, frame, TILT_DOWN), *across = factors_of(scan, frame, TILT_ACROSS);
    cvec *kept = workspace->tilted + mode * workspace->window_size;
    vec by_row = ZERO, by_column = ZERO;
    for (int64_t row = 0; row < probe.rows; row++)
        for (int64_t band = 0, at = row * probe.stride; band < probe.bands; band++, at++) {
            if (adjoint) {
                const vec turn = torque(probe.at[at], kept[at]);
                by_row += turn * phases_of(scan, TILT_DOWN)[row];
                by_column += turn * *(const vec *)(phases_of(scan, TILT_ACROSS) + band * LANES);
            }
            probe.at[at] = product(probe.at[at], factor_at(scan, across + band * LANES, down + row, adjoint));
            if (!adjoint) kept[at] = probe.at[at];
        }
    if (!adjoint) return;
    scan->sums[SCAN_SUMS * frame + BY_BEAM] += total(by_row);
    scan->sums[SCAN_SUMS * frame + BY_BEAM + 1] += total(by_column);
}

static void vary_beam(const Scan *scan, const Workspace workspace, int64_t frame) {
    for (int64_t mode = 0; scan->beam && mode < scan->modes; mode++) {
        if (scan->refocuses) refocus(scan, &workspace, frame, mode, 0);
        tilt(scan, &workspace, frame, mode, 0);
    }
}

static void vary_beam_adjoint(const Scan *scan, const Workspace workspace, int64_t frame) {
    for (int64_t mode = 0; scan->beam && mode < scan->modes; mode++) {
        tilt(scan, &workspace, frame, mode, 1);
        if (scan->refocuses) refocus(scan, &workspace, frame, mode, 1);
    }
}

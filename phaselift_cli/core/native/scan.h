/* One sweep over the frames of a scan. ScanEngine states each operation in NumPy.
 *
 * A frame's windows of the image and of each mode are multiplied in bands of LANES columns and
 * reach the detector in strips of LANES rows, where the modes meet. On the way back each window
 * is overwritten by its gradient, or by its step. Between two slices, a band of the wave comes
 * back from the strips, meets the next slice and leaves again, all within the first-level cache.
 */
#include "scan_convolution.h"
#include "scan_workspace.h"

#include "scan_beam.h"
#include "scan_detector.h"

/* The middle of the convolution: from a field that is transformed down its columns, to one
 * that is transformed along its rows. Or the adjoint. */
static void transfer_field(const Scan *scan, const Workspace *workspace, cvec *field, int adjoint) {
    const int64_t columns = scan->across.length;
    for (int step = 0; step < 2; step++)
        if (step == adjoint)
            for (int64_t strip = 0; strip < workspace->strips; strip++) {
                cvec *x = field + strip * workspace->stride;
                const cvec *factors = scan->transfer + strip * columns;
                if (!adjoint) forward_fft(x, &scan->across);
                for (int64_t i = 0; i < columns; i++)
                    x[i] = product(x[i], adjoint ? conjugate(factors[i]) : factors[i]);
                if (adjoint) inverse_fft(x, &scan->across);
            }
        else
            for (int64_t band = 0; band < workspace->bands; band++) {
                band_from_strips(workspace, field, band);
                (adjoint ? forward_fft : inverse_fft)(workspace->line, &scan->down);
                band_to_strips(workspace, field, band);
            }
}

/* Free space, for a field that is transformed down its columns and stays so. Or the adjoint. */
INLINE void to_next_slice(const Scan *scan, const Workspace *workspace, cvec *field, const int adjoint) {
    const int64_t columns = scan->across.length;
    for (int64_t strip = 0; strip < workspace->strips; strip++) {
        cvec *x = field + strip * workspace->stride;
        convolve(x, scan->between + strip * columns, &scan->across, adjoint);
        memset(x + columns, 0, (workspace->bands * LANES - columns) * sizeof(cvec));
    }
}

static void line_to_strips(const Scan *scan, const Workspace *workspace, cvec *field, int64_t band) {
    const int64_t rows = scan->down.length;
    memset(workspace->line + rows, 0, (workspace->strips * LANES - rows) * sizeof(cvec));
    forward_fft(workspace->line, &scan->down);
    band_to_strips(workspace, field, band);
}

INLINE void pass_slice(const Scan *scan, const Workspace workspace, int64_t frame, int64_t slice, int64_t mode,
                       const int takes_steps) {
    const Window image = window_of(&workspace, slice);
    const View view = view_of(scan->planes + slice, frame, image);
    cvec *wave = wave_at(scan, &workspace, slice, mode), *line = workspace.line;
    cvec *field = workspace.fields + mode * workspace.field_size;
    const int is_last = mode + 1 == scan->modes;
    vec sum = ZERO, squares = ZERO, passed = ZERO;
    if (slice) to_next_slice(scan, &workspace, field, 0);
    for (int64_t band = 0; band < workspace.bands; band++) {
        if (slice) {
            band_from_strips(&workspace, field, band);
            inverse_fft(line, &scan->down);
        }
        vec *lights = workspace.light + band * image.rows;
        const vec inside = *(const vec *)(scan->inside + band * LANES);
        for (int64_t row = 0, at = band; row < image.rows; row++, at += image.stride) {
            const cvec seen = seen_at(view, row, band), arriving = slice ? line[row] : wave[at];
            if (slice) wave[at] = arriving;
            line[row] = product(seen, arriving);
            if (!takes_steps) continue;
            vec light = power(arriving) * inside;
            if (mode) light += lights[row];
            if (!is_last) lights[row] = light;
            sum += light, squares += light * light;
            if (!slice) passed += light * power(seen);
        }
        line_to_strips(scan, &workspace, field, band);
    }
    if (!takes_steps || !is_last) return;
    const float all = total(sum) + TINY;
    workspace.floors[slice] = (Floors){total(squares) / all + 2 * scan->crowding * all + TINY, total(passed) / all + TINY};
}

static void go_out(const Scan *scan, const Workspace workspace, int64_t frame) {
    for (int64_t plane = scan->slices; plane < scan->slices + scan->modes; plane++)
        cut(scan->planes + plane, frame, window_of(&workspace, plane));
    vary_beam(scan, workspace, frame);
    for (int64_t slice = 0; slice < scan->slices; slice++) {
        if (scan->planes[slice].taps > 1) cut(scan->planes + slice, frame, window_of(&workspace, slice));
        for (int64_t mode = 0; mode < scan->modes; mode++)
            if (scan->batch) pass_slice(scan, workspace, frame, slice, mode, 1);
            else pass_slice(scan, workspace, frame, slice, mode, 0);
    }
    for (int64_t mode = 0; scan->transfer && mode < scan->modes; mode++)
        transfer_field(scan, &workspace, workspace.fields + mode * workspace.field_size, 0);
}

/* To 14 bits, which is enough for a step and far quicker than a division. */
INLINE vec reciprocal(vec a) {
#if LANES == 16
    return _mm512_rcp14_ps(a);
#else
    return 1 / a;
#endif
}

/* As `_along_circles` in NumPy. A thin image has no damping, and takes its step as it is. */
INLINE cvec step_of(cvec gradient, cvec slice, float damping, float rate, vec light) {
    if (!damping) return scaled(gradient, rate / light);
    const cvec change = scaled(product(gradient, conjugate(slice)), rate * reciprocal(light * (power(slice) + 1e-12f)));
    const vec turn = change.im * reciprocal(1 + 0.25f * change.im * change.im);
    return product(slice, (cvec){(1 - damping) * change.re - 0.5f * turn * change.im, turn});
}

/* From the entrance slice the gradient goes to the probe's windows, and from any other back to the strips. */
INLINE void back_through(const Scan *scan, const Workspace workspace, int64_t frame, int64_t slice, const int is_entrance,
                         const int takes_steps) {
    const Window image = window_of(&workspace, slice);
    const View view = view_of(scan->planes + slice, frame, image);
    const int64_t modes = scan->modes;
    const float image_rate = -scan->image_rate, probe_rate = -scan->probe_rate, damping = scan->damping;
    const Floors floors = workspace.floors[slice];
    for (int64_t band = 0; band < workspace.bands; band++)
        for (int64_t mode = 0; mode < modes; mode++) {
            cvec *probe = wave_at(scan, &workspace, slice, mode);
            cvec *field = workspace.fields + mode * workspace.field_size;
            band_from_strips(&workspace, field, band);
            inverse_fft(workspace.line, &scan->down);
            for (int64_t row = 0, at = band; row < image.rows; row++, at += image.stride) {
                const cvec value = seen_at(view, row, band);
                cvec wave = workspace.line[row], seen = value;
                cvec share = product(wave, conjugate(probe[at]));
                vec light = power(probe[at]);
                if (takes_steps && mode) light += workspace.light[row];
                if (takes_steps && is_entrance) seen = scaled(seen, probe_rate / (power(seen) + floors.of_probe));
                *(is_entrance ? probe + at : workspace.line + row) = product(wave, conjugate(seen));
                if (mode) share = add(share, workspace.image_line[row]);
                if (takes_steps && mode + 1 < modes) workspace.light[row] = light;
                if (mode + 1 < modes) workspace.image_line[row] = share;
                else if (!takes_steps) image.at[at] = share;
                else image.at[at] = step_of(share, value, damping, image_rate, light + floors.of_image);
            }
            if (!is_entrance) line_to_strips(scan, &workspace, field, band);
        }
}

static void come_back(const Scan *scan, const Workspace workspace, int64_t frame) {
    for (int64_t mode = 0; scan->transfer && mode < scan->modes; mode++)
        transfer_field(scan, &workspace, workspace.fields + mode * workspace.field_size, 1);
    for (int64_t slice = scan->slices - 1; slice > 0; slice--) {
        if (scan->batch) back_through(scan, workspace, frame, slice, 0, 1);
        else back_through(scan, workspace, frame, slice, 0, 0);
        for (int64_t mode = 0; mode < scan->modes; mode++)
            to_next_slice(scan, &workspace, workspace.fields + mode * workspace.field_size, 1);
    }
    if (scan->batch) back_through(scan, workspace, frame, 0, 1, 1);
    else back_through(scan, workspace, frame, 0, 1, 0);
    vary_beam_adjoint(scan, workspace, frame);
}

static void scan_frame(const Scan *scan, const Workspace workspace, int64_t frame) {
    const int64_t columns = scan->across.length;
    go_out(scan, workspace, frame);
    if (scan->roles) find_roles(scan, &workspace, frame);
    for (int64_t strip = 0; strip < workspace.strips; strip++) {
        cvec *first = workspace.fields + strip * workspace.stride, *end = first + scan->modes * workspace.field_size;
        for (cvec *x = first; x < end; x += workspace.field_size) {
            (scan->transfer ? inverse_fft : forward_fft)(x, &scan->across);
            for (int64_t i = 0; i < columns; i++)
                workspace.strip[i] = power(x[i]) + (x == first ? ZERO : workspace.strip[i]);
        }
        detect(scan, &workspace, frame, strip);
        for (cvec *x = first; x < end && scan->operation != SCAN_INTENSITY; x += workspace.field_size) {
            for (int64_t i = 0; i < columns; i++) x[i] = scaled(x[i], workspace.strip[i]);
            (scan->transfer ? forward_fft : inverse_fft)(x, &scan->across);
            memset(x + columns, 0, (workspace.bands * LANES - columns) * sizeof(cvec));
        }
    }
    if (scan->operation != SCAN_INTENSITY) come_back(scan, workspace, frame);
}

#include "scan_jobs.h"

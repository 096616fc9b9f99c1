/* One sweep over the frames of a scan. ScanEngine states each operation in NumPy.
 *
 * A frame's windows of the image and of each mode are multiplied in bands of LANES columns and
 * reach the detector in strips of LANES rows, where the modes meet. On the way back each window
 * is overwritten by its gradient, or by its step. Between two slices, a band of the wave comes
 * back from the strips, meets the next slice and leaves again, all within the first-level cache.
 */
#include "scan_convolution.h"
#include "scan_planes.h"

enum { SCAN_INTENSITY, SCAN_NORMAL, SCAN_AMPLITUDE, SCAN_GAUSSIAN, SCAN_POISSON };
enum { BY_GAIN = SUMS, BY_POSITION, BY_BEAM = BY_POSITION + 2, SCAN_SUMS = BY_BEAM + 3 };

typedef struct {
    int64_t slices, modes, operation, count, batch, runs, has_halves, wants_positions, refocuses, beam_width;
    double parameter, count_scale, count_offset;
    double image_rate, probe_rate, crowding, damping; /* of the steps after each batch */
    Axis down, across;
    const Plane *planes;    /* each slice, then each mode */
    const int64_t *order;   /* the `count` frames to visit */
    const int64_t *bounds;  /* where each run begins in the order, and the last one ends */
    cvec **workspaces;           /* one for each frame of a `batch`, then one for each thread */
    const float *inside;    /* for each column of a window's bands: 1, or 0 beyond its edge */
    const cvec *transfer;   /* of the near field, in strips; NULL in the far field */
    const cvec *between;    /* the transfer from slice to slice, in strips */
    const float *beam;      /* if it varies: frame, factor, real or imaginary part, `beam_width` */
    const float *beam_phases;
    const float *gains;     /* for each frame */
    const vec *background;  /* in strips */
    vec *by_background;     /* its gradient for each run, if wanted */
    vec *data;              /* weights or intensities, or NULL and */
    const uint16_t *counts; /* intensities in units of `count_scale`, over an offset; floats if it `has_halves` */
    const uint8_t *roles;
    const int64_t *role_rows; /* for each frame, which of the roles are its own */
    const int64_t *strays, *stray_bounds; /* places in the data that are not used; where each frame's begin */
    double *sums;           /* SCAN_SUMS for each frame */
} Scan;

/* Under the steps of a slice and of the probe. */
typedef struct { float of_image, of_probe; } Floors;

/* A thread's own memory. */
typedef struct {
    int64_t bands, strips, stride, field_size, window_size;
    Window window; /* of the first slice; those of the other planes follow */
    cvec *waves;   /* like windows: each mode where it meets each slice but the first */
    cvec *fields, *line, *image_line;
    cvec *spectra, *tilted; /* of the modes of a beam that varies */
    vec *strip, *light, *end;
    Floors *floors;     /* for each slice */
    uint8_t *roles;     /* of the present frame */
    vec *by_background; /* of the present run */
} Workspace;

static Workspace workspace_in(const Scan *scan, cvec *memory) {
    const int64_t rows = scan->down.length, columns = scan->across.length;
    Workspace workspace = {.bands = whole_vectors(columns), .strips = whole_vectors(rows)};
    workspace.stride = workspace.bands * LANES + 1; /* odd strides keep rows off the same cache sets */
    workspace.field_size = workspace.strips * workspace.stride;
    workspace.window = (Window){rows, columns, workspace.bands, workspace.bands | 1, NULL};
    workspace.window_size = (rows + MAX_TAPS) * workspace.window.stride;
    workspace.window.at = memory + MAX_TAPS * workspace.window.stride;
    workspace.waves = workspace.window.at + (scan->slices + scan->modes) * workspace.window_size;
    workspace.fields = workspace.waves + (scan->slices - 1) * scan->modes * workspace.window_size;
    workspace.spectra = workspace.fields + scan->modes * workspace.field_size;
    workspace.tilted = workspace.spectra + scan->refocuses * scan->modes * workspace.field_size;
    workspace.line = workspace.tilted + (scan->beam ? scan->modes * workspace.window_size : 0);
    workspace.image_line = workspace.line + workspace.strips * LANES;
    workspace.strip = (vec *)(workspace.image_line + rows);
    workspace.light = workspace.strip + columns;
    workspace.roles = (uint8_t *)(workspace.light + workspace.bands * rows);
    workspace.floors = (Floors *)((vec *)workspace.roles + (workspace.strips * columns + 3) / 4);
    workspace.end = (vec *)workspace.floors + whole_vectors(2 * scan->slices);
    return workspace;
}

int64_t scan_work_floats(const Scan *scan, cvec *anywhere) {
    return (float *)workspace_in(scan, anywhere).end - (float *)anywhere;
}

INLINE Window window_of(const Workspace *workspace, int64_t plane) {
    Window window = workspace->window;
    window.at += plane * workspace->window_size;
    return window;
}

INLINE cvec *wave_at(const Scan *scan, const Workspace *workspace, int64_t slice, int64_t mode) {
    if (!slice) return window_of(workspace, scan->slices + mode).at;
    return workspace->waves + ((slice - 1) * scan->modes + mode) * workspace->window_size;
}

INLINE cvec conjugate(cvec a) { return (cvec){a.re, -a.im}; }

static void band_to_strips(const Workspace *workspace, cvec *field, int64_t band) {
    for (int64_t strip = 0; strip < workspace->strips; strip++)
        transpose(workspace->line + strip * LANES, field + strip * workspace->stride + band * LANES);
}

static void band_from_strips(const Workspace *workspace, const cvec *field, int64_t band) {
    for (int64_t strip = 0; strip < workspace->strips; strip++)
        transpose(field + strip * workspace->stride + band * LANES, workspace->line + strip * LANES);
}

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

#include "scan_beam.h"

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

#include "scan_detector.h"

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

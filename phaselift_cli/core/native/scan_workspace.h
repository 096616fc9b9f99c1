/* What a sweep over a scan is told, and where a thread keeps a frame's waves. */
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

/* An estimator for darkhole in a shared library: `estimator: External(library: "mine.so")`.
 *
 * Define the three functions at the end. darkhole owns all memory, and no pointer outlives the
 * call that gave it. Keep all that you remember in `state` and nothing in globals: darkhole then
 * saves, resumes and restarts the estimator for you, and can run several on different threads.
 *
 * Fields are in square roots of contrast. A field has one sample for each dark-hole pixel, row by
 * row, and then band after band. Heights are in nanometres, mirror after mirror and row by row.
 *
 * A later version may add members at the end of any struct but darkhole_complex, and functions
 * that need not be defined. darkhole loads a library of its own version or of any earlier one.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef DARKHOLE_ESTIMATOR_H
#define DARKHOLE_ESTIMATOR_H

#include <stddef.h>
#include <stdint.h>

#define DARKHOLE_ESTIMATOR_VERSION 1

/* The room in `message`, the closing zero included. */
#define DARKHOLE_MESSAGE_BYTES 512

#ifdef _WIN32
#define DARKHOLE_EXPORT __declspec(dllexport)
#else
#define DARKHOLE_EXPORT __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Laid out as C's `double complex` and C++'s `std::complex<double>` are. */
typedef struct {
    double re, im;
} darkhole_complex;

/* What stays the same throughout a run. */
typedef struct {
    size_t pixels; /* in the dark hole */
    size_t bands;
    size_t actuators;        /* of all mirrors */
    const double *positions; /* [pixels][2]: x and y from the star, in lambda/D */
    const double *bands_nm;  /* [bands]: their wavelengths */
    size_t parameter_count;
    const double *parameters; /* the recipe's `parameters` */
    uint64_t seed;            /* the source of any randomness */
} darkhole_setup;

/* One exposure. A pixel that is missing has a contrast of NaN. */
typedef struct {
    size_t band;
    double exposure_s;
    const double *contrast;        /* [pixels] */
    const double *variance;        /* [pixels], in contrast squared */
    const double *command_nm;      /* [actuators]: what the mirrors held, probe included */
    const darkhole_complex *probe; /* [pixels]: the Jacobian's field of the probe; 0 if unprobed */
} darkhole_frame;

/* Two of the frames, with a probe added and subtracted, as measured = 4 Re(conj(field) probe). */
typedef struct {
    size_t band;
    size_t plus, minus;            /* their places in `frames` */
    const double *measured;        /* [pixels]; NaN where either frame misses the pixel */
    const double *variance;        /* [pixels] */
    const darkhole_complex *probe; /* [pixels] */
} darkhole_pair;

/* The frames taken since the mirrors last stepped. There may be none. */
typedef struct {
    size_t number;            /* the iterations finished so far */
    double contrast;          /* the best knowledge of the mean contrast, above zero */
    const double *command_nm; /* [actuators]: the control command, without any probe */
    const double *jacobian;   /* [actuators][bands][re, im][pixels], per nanometre */
    const darkhole_complex *step_field; /* [bands][pixels]: the Jacobian's field of the last step, or 0 */
    size_t frame_count;
    const darkhole_frame *const *frames; /* [frame_count], in the order that they were taken */
    size_t pair_count;
    const darkhole_pair *const *pairs; /* [pair_count] */
} darkhole_iteration;

/* Returns DARKHOLE_ESTIMATOR_VERSION. */
DARKHOLE_EXPORT uint32_t darkhole_estimator_version(void);

/* Checks the parameters, and sets how many numbers of state it needs. They start as zeros.
 * Returns 0, or else something other than 0 with the reason in `message`. */
DARKHOLE_EXPORT int darkhole_estimator_check(const darkhole_setup *setup, size_t *state_length, char *message);

/* Estimates the field at the control command, and the expected |error|^2 of each sample.
 *
 * Both are [bands][pixels]. They arrive holding the last estimate, with `step_field` already added
 * to the field; or, if there is none, zero and the mean contrast. Returns as above. */
DARKHOLE_EXPORT int darkhole_estimator_update(const darkhole_setup *setup, const darkhole_iteration *iteration,
                                              double *state, darkhole_complex *field, double *variance,
                                              char *message);

#ifdef __cplusplus
}
#endif

#endif

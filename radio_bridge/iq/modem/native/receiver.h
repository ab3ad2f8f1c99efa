/* The receiver of the coded format. ../equaliser.py and ../convolutional.py define and explain
 * each step under the same names, and tests hold the two versions equal. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { TAPS = 20, BLOCK = 8 };

/* C's own complex product checks for infinities, which keeps a loop from being vectorised. */
typedef struct {
    float re, im;
} Complex;

/* Complex values as they came from Python, where they need not be aligned. */
typedef struct {
    const char *bytes;
    ptrdiff_t count;
} Samples;

typedef struct {
    double arrival, frequency, drift;
} Estimate;

void prepare_equaliser(void);
Estimate acquire(Samples samples, ptrdiff_t latest_start);
void train(Samples samples, Estimate start, Complex taps[TAPS]);
Estimate equalise(Samples samples, Estimate start, const Complex taps[TAPS], ptrdiff_t count,
                  char *symbols);

void prepare_decoder(void);
ptrdiff_t decoded_bytes(ptrdiff_t symbols);
/* False if there is no memory. */
bool decode(Samples symbols, uint8_t *bytes, double *explained);

/* Runs the receiver without Python, on complex values from standard input.
 *
 * `decode` writes the share explained and then the bytes. `equalise LATEST_START SYMBOLS` writes
 * the estimates before and after, the taps and the symbols. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "receiver.h"

enum { MOST = 1 << 16 };
static Complex given[MOST], symbols[MOST];
static uint8_t bytes[MOST];

int main(int count, char **words) {
    Samples samples = {(char *)given, (ptrdiff_t)fread(given, sizeof(Complex), MOST, stdin)};
    prepare_equaliser();
    prepare_decoder();
    if (count == 2 && !strcmp(words[1], "decode")) {
        double explained;
        if (!decode(samples, bytes, &explained)) return 1;
        fwrite(&explained, sizeof explained, 1, stdout);
        fwrite(bytes, 1, (size_t)decoded_bytes(samples.count), stdout);
        return 0;
    }
    if (count != 4 || strcmp(words[1], "equalise")) return 2;
    Complex taps[TAPS];
    Estimate found = acquire(samples, atol(words[2]));
    train(samples, found, taps);
    Estimate end = equalise(samples, found, taps, atol(words[3]), (char *)symbols);
    fwrite((double[]){found.arrival, found.frequency, end.frequency, end.drift}, 8, 4, stdout);
    fwrite(taps, sizeof taps, 1, stdout);
    fwrite(symbols, sizeof(Complex), (size_t)atol(words[3]), stdout);
    return 0;
}

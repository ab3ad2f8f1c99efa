/* ../equaliser.py, with the parts of ../waveform.py and ../preamble.py that it uses. */
#include <math.h>
#include <string.h>

#include "receiver.h"

enum { PULSE_SAMPLES = 17, TIMING_STEPS = 32, TRAINING = 32 };
enum { PREAMBLE_SPAN = 2 * TRAINING + PULSE_SAMPLES - 1, TRAINING_SPAN = 2 * TRAINING + TAPS - 2 };
enum { MAIN_TAP = 13, MOST_TAPS = 10, PHASE_MEMORY = 24, TIMING_MEMORY = 48 };
/* A preamble is sought at this many places at a time. */
enum { PLACES = 256, MOST_FILTERED = PLACES + 2 * TRAINING };
/* The length of the matched filter and the equaliser as one filter. */
enum { JOINT_TAPS = TAPS + PULSE_SAMPLES - 1 };
static const double ROLL_OFF = 0.5, PULSE_SLOPE = M_PI / 8, SIGNIFICANT = 5, RIDGE = 1e-4;

static float delayed_pulses[TIMING_STEPS][PULSE_SAMPLES], preamble[TRAINING];

void prepare_equaliser(void) {
    for (int step = 0; step < TIMING_STEPS; step++) {
        double shape[PULSE_SAMPLES], energy = 0;
        for (int i = 0; i < PULSE_SAMPLES; i++) {
            double t = (i - PULSE_SAMPLES / 2 - ((double)step / TIMING_STEPS - 0.5)) / 2 + 1e-7;
            shape[i] = sin(M_PI * t * (1 - ROLL_OFF));
            shape[i] += 4 * ROLL_OFF * t * cos(M_PI * t * (1 + ROLL_OFF));
            shape[i] /= t * (1 - pow(4 * ROLL_OFF * t, 2));
            energy += shape[i] * shape[i];
        }
        for (int i = 0; i < PULSE_SAMPLES; i++) delayed_pulses[step][i] = shape[i] / sqrt(energy);
    }
    for (unsigned i = 0, bits = ~0u; i < TRAINING; i++) {
        bits = bits << 1 | ((bits >> 4 ^ bits >> 1) & 1);
        preamble[i] = bits & 1 ? -1 : 1;
    }
}

static inline Complex times(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
static inline Complex scaled(Complex a, float by) { return (Complex){a.re * by, a.im * by}; }
static inline Complex conjugate(Complex a) { return (Complex){a.re, -a.im}; }
static inline Complex turn(double angle) { return (Complex){cos(angle), sin(angle)}; }
static inline double power(Complex a) { return (double)a.re * a.re + (double)a.im * a.im; }
static inline double limit(double error) { return error > -1 ? (error < 1 ? error : 1) : -1; }

/* `b` times the conjugate of the QPSK symbol that is nearest to `a`. */
static inline Complex against_nearest(Complex a, Complex b) {
    return times((Complex){copysignf(M_SQRT1_2, a.re), -copysignf(M_SQRT1_2, a.im)}, b);
}

static inline void add_scaled(Complex *restrict sum, const Complex *restrict values, float by,
                              int count) {
    for (int i = 0; i < count; i++) {
        sum[i].re += values[i].re * by;
        sum[i].im += values[i].im * by;
    }
}

static inline void add_times(Complex *restrict sum, const Complex *restrict values, Complex by,
                             int count) {
    for (int i = 0; i < count; i++) {
        Complex product = times(values[i], by);
        sum[i].re += product.re;
        sum[i].im += product.im;
    }
}

/* Two complex values side by side, so that a sum is vectorised. `count` is even. */
typedef float Pair __attribute__((vector_size(2 * sizeof(Complex))));

static inline Complex dot(const Complex *a, const Complex *b, int count) {
    Pair straight = {0}, crossed = {0};
    for (int i = 0; i < count; i += 2) {
        Pair x, y;
        memcpy(&x, a + i, sizeof x);
        memcpy(&y, b + i, sizeof y);
        straight += x * y;
        crossed += (Pair){x[1], x[0], x[3], x[2]} * y;
    }
    return (Complex){straight[0] - straight[1] + straight[2] - straight[3],
                     crossed[0] + crossed[1] + crossed[2] + crossed[3]};
}

/* The only reader of `samples`. Beyond them there is taken to be silence. */
static void load(Samples samples, ptrdiff_t first, int count, Complex *into) {
    ptrdiff_t from = first > 0 ? first : 0;
    ptrdiff_t to = first + count < samples.count ? first + count : samples.count;
    if (to - from < count) memset(into, 0, count * sizeof *into);
    if (from < to)
        memcpy(into + (from - first), samples.bytes + from * sizeof *into,
               (to - from) * sizeof *into);
}

/* The pulse for `position`, and in `first` the sample at which to apply it. */
static const float *pulse_at(double position, ptrdiff_t *first) {
    double steps = floor((position + 0.5) * TIMING_STEPS + 0.5);
    *first = (ptrdiff_t)floor(steps / TIMING_STEPS);
    return delayed_pulses[(int)(steps - (double)*first * TIMING_STEPS)];
}

static void matched_filter(Samples samples, double position, int count, Complex *filtered) {
    Complex raw[MOST_FILTERED + PULSE_SAMPLES - 1];
    ptrdiff_t first;
    const float *pulse = pulse_at(position, &first);
    load(samples, first, count + PULSE_SAMPLES - 1, raw);
    memset(filtered, 0, count * sizeof *filtered);
    for (int i = 0; i < PULSE_SAMPLES; i++) add_scaled(filtered, raw + i, pulse[i], count);
}

/* How well the preamble's phase steps match at `count` places, at most PLACES. */
static void match_steps(Samples samples, ptrdiff_t first, int count, Complex *match) {
    Complex steps[MOST_FILTERED];
    int length = count + 2 * (TRAINING - 1);
    matched_filter(samples, (double)first, length, steps);
    for (int i = 0; i < length - 2; i++) steps[i] = times(steps[i + 2], conjugate(steps[i]));
    memset(match, 0, count * sizeof *match);
    for (int i = 0; i < TRAINING - 1; i++)
        add_scaled(match, steps + 2 * i, preamble[i] * preamble[i + 1], count);
}

static Estimate find_preamble(Samples samples, ptrdiff_t latest_start) {
    if (latest_start > samples.count - PREAMBLE_SPAN) latest_start = samples.count - PREAMBLE_SPAN;
    Complex match[PLACES];
    ptrdiff_t peak = 0;
    double strongest = 0;
    for (ptrdiff_t first = 0; first <= latest_start; first += PLACES) {
        int count = latest_start - first < PLACES ? (int)(latest_start - first) + 1 : PLACES;
        match_steps(samples, first, count, match);
        for (int i = 0; i < count; i++)
            if (power(match[i]) > strongest) strongest = power(match[i]), peak = first + i;
    }
    match_steps(samples, peak - 1, 3, match);
    double before = sqrt(power(match[0])), after = sqrt(power(match[2]));
    double curvature = 2 * sqrt(power(match[1])) - before - after;
    bool between = 0 < peak && peak < latest_start && 0 < curvature && curvature < INFINITY;
    return (Estimate){.arrival = peak + (between ? 0.5 * (after - before) / curvature : 0),
                      .frequency = atan2(match[1].im, match[1].re)};
}

static void turn_preamble(double frequency, Complex turned[TRAINING]) {
    Complex carrier = turn(-frequency * (TRAINING - 1) / 2), advance = turn(frequency);
    for (int i = 0; i < TRAINING; i++, carrier = times(carrier, advance))
        turned[i] = scaled(carrier, preamble[i]);
}

Estimate acquire(Samples samples, ptrdiff_t latest_start) {
    Estimate found = find_preamble(samples, latest_start);
    Complex filtered[2 * TRAINING], turned[TRAINING];
    matched_filter(samples, found.arrival, 2 * TRAINING, filtered);
    for (int size = TRAINING / 4; size < TRAINING; size *= 2) {
        Complex parts[4] = {0}, between = {0};
        turn_preamble(found.frequency, turned);
        for (int i = 0; i < TRAINING; i++)
            add_times(&parts[i / size], &filtered[2 * i], conjugate(turned[i]), 1);
        for (int i = 1; i < TRAINING / size; i++)
            add_times(&between, &parts[i], conjugate(parts[i - 1]), 1);
        found.frequency += atan2(between.im, between.re) / size;
    }
    return found;
}

typedef Complex System[TAPS + 1][TAPS + 1];

static void normal_equations(Samples samples, Estimate start, System system) {
    Complex filtered[TRAINING_SPAN], turned[TRAINING], row[TAPS + 1];
    matched_filter(samples, start.arrival - MAIN_TAP, TRAINING_SPAN, filtered);
    turn_preamble(start.frequency, turned);
    memset(system, 0, sizeof(System));
    for (int symbol = 0; symbol < TRAINING; symbol++) {
        memcpy(row, filtered + 2 * symbol, TAPS * sizeof *row);
        row[TAPS] = turned[symbol];
        for (int i = 0; i <= TAPS; i++) add_times(system[i], row, conjugate(row[i]), TAPS + 1);
    }
}

static void eliminate(System system, int tap) {
    float inverse = 1 / system[tap][tap].re;
    for (int i = 0; i <= TAPS; i++) system[tap][i] = scaled(system[tap][i], inverse);
    for (int i = 0; i <= TAPS; i++)
        if (i != tap) add_times(system[i], system[tap], scaled(system[i][tap], -1), TAPS + 1);
}

void train(Samples samples, Estimate start, Complex taps[TAPS]) {
    System system;
    normal_equations(samples, start, system);
    float ridge = RIDGE * system[MAIN_TAP][MAIN_TAP].re;
    memset(taps, 0, TAPS * sizeof *taps);
    if (!(0 < ridge && ridge < INFINITY)) return;
    for (int i = 0; i < TAPS; i++) system[i][i].re += ridge;
    bool chosen[TAPS] = {0};
    for (int count = 1, tap = MAIN_TAP; count <= MOST_TAPS; count++) {
        chosen[tap] = true;
        eliminate(system, tap);
        double best = 0;
        for (int i = 0; i < TAPS; i++) {
            double gain = chosen[i] ? 0 : power(system[i][TAPS]) / system[i][i].re;
            if (gain > best) best = gain, tap = i;
        }
        if (best * (TRAINING - count) <= SIGNIFICANT * system[TAPS][TAPS].re) break;
    }
    for (int i = 0; i < TAPS; i++)
        if (chosen[i]) taps[i] = system[i][TAPS];
}

/* The equaliser joined with the matched filter of `pulse`, which seldom changes. */
typedef struct {
    const Complex *taps;
    const float *pulse;
    Complex joint[JOINT_TAPS];
} Filter;

static void filter_block(Filter *filter, Samples samples, double position, Complex block[BLOCK]) {
    ptrdiff_t first;
    const float *pulse = pulse_at(position - MAIN_TAP, &first);
    if (pulse != filter->pulse) {
        filter->pulse = pulse;
        memset(filter->joint, 0, sizeof filter->joint);
        for (int i = 0; i < PULSE_SAMPLES; i++)
            add_scaled(filter->joint + i, filter->taps, pulse[i], TAPS);
    }
    Complex raw[2 * (BLOCK - 1) + JOINT_TAPS];
    load(samples, first, sizeof raw / sizeof *raw, raw);
    for (int symbol = 0; symbol < BLOCK; symbol++)
        block[symbol] = dot(filter->joint, raw + 2 * symbol, JOINT_TAPS);
}

Estimate equalise(Samples samples, Estimate start, const Complex taps[TAPS], ptrdiff_t count,
                  char *symbols) {
    Filter filter = {.taps = taps};
    ptrdiff_t blocks = (count + BLOCK - 1) / BLOCK;
    double position = start.arrival, frequency = start.frequency, moment = 0;
    double phase = frequency * (TRAINING - BLOCK) / 2;
    for (ptrdiff_t index = 0; index < blocks; index++) {
        ptrdiff_t before = TRAINING / BLOCK + index, left = count - index * BLOCK;
        Complex block[BLOCK];
        phase += frequency * BLOCK;
        filter_block(&filter, samples, position + 2.0 * BLOCK * before, block);
        Complex carrier = turn(frequency * (BLOCK - 1) / 2 - phase), advance = turn(-frequency);
        float across = 0, skew = 0;
        for (int i = 0; i < BLOCK; i++, carrier = times(carrier, advance)) {
            block[i] = times(block[i], carrier);
            across += against_nearest(block[i], block[i]).im;
        }

        double n = before < PHASE_MEMORY ? before + 1 : PHASE_MEMORY, error = limit(across / BLOCK);
        double correction = error * (4 * n - 2) / (n * (n + 1));
        phase += correction;
        frequency += error * 6 / (n * (n + 1) * BLOCK);
        Complex back = turn(-correction);
        for (int i = 0; i < BLOCK; i++) block[i] = times(block[i], back);
        memcpy(symbols + index * sizeof block, block, (left < BLOCK ? left : BLOCK) * sizeof *block);

        for (int i = 1; i < BLOCK; i++)
            skew += against_nearest(block[i], block[i - 1]).re -
                    against_nearest(block[i - 1], block[i]).re;
        double lateness = limit(skew / (2 * PULSE_SLOPE * (BLOCK - 1)));
        moment += (index - (blocks - 1) / 2.0) * (position - lateness);
        position -= lateness / (before < TIMING_MEMORY ? before + 1 : TIMING_MEMORY);
    }
    /* The drift is the slope of the least-squares line through the positions measured. */
    double spread = blocks * ((double)blocks * blocks - 1) / 12;
    return (Estimate){.frequency = phase / (BLOCK * (blocks - 1) + (TRAINING + BLOCK) / 2),
                      .drift = moment / spread / (2 * BLOCK)};
}

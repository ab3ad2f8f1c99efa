/* The Python module `_simulator`: checks what it is given, and plays it without the GIL.
 * Its signatures are in _simulator.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "simulator.h"

float logistic[QUANTILES + MAX_NODES], exponential[QUANTILES + MAX_NODES];

static void fill_quantiles(void) {
    uint64_t rng = 1;
    for (int i = 0; i < QUANTILES; i++) {
        double share = (i + .5) / QUANTILES;
        int j = (uint64_t)random_bits(&rng) * (i + 1) >> 32;
        logistic[i] = logistic[j];
        exponential[i] = exponential[j];
        logistic[j] = log(share / (1 - share));
        exponential[j] = -log(share);
    }
    memcpy(logistic + QUANTILES, logistic, MAX_NODES * sizeof(float));
    memcpy(exponential + QUANTILES, exponential, MAX_NODES * sizeof(float));
}

typedef bool Player(const Job *);

/* The best that the CPU has, with at most so many lanes. */
static Player *choose_player(int lanes) {
#ifdef __x86_64__
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    if (lanes >= 16 && avx2 && avx512) return play_avx512;
    if (lanes >= 8 && avx2) return play_avx2;
#endif
    return play_portable;
}

/* A cell that decays becomes subnormal, which x86 computes a hundred times more slowly. */
static bool play_without_subnormals(Player *player, const Job *job) {
#ifdef __x86_64__
    unsigned int before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
    bool played = player(job);
    _mm_setcsr(before);
    return played;
#else
    return player(job);
#endif
}

enum { OF_WEIGHTS, OF_CHANNEL, OF_STATIONS, OF_POWER, OF_TURNS, OF_ENDS, OF_COUNTS, BUFFERS };

/* False if the simulator would read or write outside a buffer, or never end. */
static bool lay_out(Job *job, const Py_buffer *views) {
    size_t nodes = views[OF_STATIONS].len / sizeof(Station);
    if (nodes < 1 || nodes >= MAX_NODES || views[OF_STATIONS].len % sizeof(Station)) return false;
    size_t places = views[OF_POWER].len / sizeof(float) / nodes;
    size_t windows = views[OF_ENDS].len / sizeof(int32_t);
    if (places < 1 || places > MAX_NODES || windows < 1 || windows > INT16_MAX ||
        views[OF_WEIGHTS].len != sizeof(float) * WEIGHTS * CANDIDATES ||
        views[OF_CHANNEL].len != sizeof(Channel) ||
        (size_t)views[OF_COUNTS].len != sizeof(float) * windows * COUNTS * nodes * CANDIDATES)
        return false;
    *job = (Job){views[OF_WEIGHTS].buf, views[OF_CHANNEL].buf, views[OF_STATIONS].buf,
                 views[OF_POWER].buf, views[OF_TURNS].buf, views[OF_ENDS].buf,
                 views[OF_COUNTS].buf, nodes, places, windows, 1, job->seed};
    float delay = job->channel->feedback_delay;
    if (!(delay >= 0 && delay <= MAX_DELAY)) return false;
    for (int k = 0; k < job->windows; k++)
        if (job->ends[k] <= (k ? job->ends[k - 1] : 0) || job->ends[k] == INT32_MAX) return false;
    for (const Station *s = job->stations; s < job->stations + nodes; s++) {
        if (s->policy < 0 || s->policy >= POLICIES || s->place < 0 || s->place >= job->places ||
            s->cycle < 1 || s->join < 0 || s->period < 0 || s->jitter < 0 ||
            !(s->rate <= 100))
            return false;
        if (s->policy == TDMA && (s->turns < 0 || s->turns > views[OF_TURNS].len - s->cycle))
            return false;
        if (s->policy == ROBUST && s->cycle > job->longest_cycle) job->longest_cycle = s->cycle;
    }
    return true;
}

static PyObject *play(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer views[BUFFERS];
    unsigned long long seed;
    int lanes;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*w*Ki", views, views + 1, views + 2, views + 3,
                          views + 4, views + 5, views + 6, &seed, &lanes))
        return NULL;
    Job job = {.seed = seed};
    bool played = false, fits = lay_out(&job, views);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        played = play_without_subnormals(choose_player(lanes), &job);
        Py_END_ALLOW_THREADS
    }
    for (int k = 0; k < BUFFERS; k++) PyBuffer_Release(&views[k]);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays do not describe a network");
    return played ? Py_BuildValue("") : PyErr_NoMemory();
}

static PyMethodDef functions[] = {{"play", play, METH_VARARGS, NULL}, {0}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_simulator", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__simulator(void) {
    fill_quantiles();
    return PyModule_Create(&definition);
}

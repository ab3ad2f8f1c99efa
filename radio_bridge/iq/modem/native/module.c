/* The Python module `_native`, which checks what it is given. Its signatures are in _native.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

#include "receiver.h"

/* Far beyond any burst, and small enough that no position overflows. */
enum { MOST_SAMPLES = 1 << 28 };

static bool refuse(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return false;
}

/* A converter for "O&". The array is an argument, so it outlives the call, and it cannot be resized
 * meanwhile because the GIL is kept. */
static int read_samples(PyObject *array, void *samples) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return false;
    bool fits = view.ndim == 1 && (!strcmp(view.format, "Zf") || !strcmp(view.format, "=Zf"));
    *(Samples *)samples = (Samples){view.buf, view.len / (Py_ssize_t)sizeof(Complex)};
    PyBuffer_Release(&view);
    return fits || refuse("samples must be one row of complex64");
}

static bool check_arrival(Estimate start) {
    return fabs(start.arrival) < MOST_SAMPLES || refuse("the arrival is out of range");
}

static PyObject *call_acquire(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Samples samples;
    Py_ssize_t latest_start;
    if (!PyArg_ParseTuple(arguments, "O&n", read_samples, &samples, &latest_start)) return NULL;
    Estimate found = acquire(samples, latest_start);
    return Py_BuildValue("dd", found.arrival, found.frequency);
}

static PyObject *call_train(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Samples samples;
    Estimate start = {0};
    if (!PyArg_ParseTuple(arguments, "O&dd", read_samples, &samples, &start.arrival,
                          &start.frequency) ||
        !check_arrival(start))
        return NULL;
    Complex taps[TAPS];
    train(samples, start, taps);
    return PyBytes_FromStringAndSize((const char *)taps, sizeof taps);
}

static PyObject *call_equalise(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Samples samples;
    Estimate start = {0};
    PyObject *tap_bytes;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(arguments, "O&ddSn", read_samples, &samples, &start.arrival,
                          &start.frequency, &tap_bytes, &count) ||
        !check_arrival(start))
        return NULL;
    Complex taps[TAPS];
    if (PyBytes_Size(tap_bytes) != sizeof taps || count <= BLOCK || count > MOST_SAMPLES) {
        refuse("the number of taps or of symbols is out of range");
        return NULL;
    }
    memcpy(taps, PyBytes_AsString(tap_bytes), sizeof taps);
    PyObject *symbols = PyBytes_FromStringAndSize(NULL, count * (Py_ssize_t)sizeof(Complex));
    if (!symbols) return NULL;
    Estimate end = equalise(samples, start, taps, count, PyBytes_AsString(symbols));
    return Py_BuildValue("Ndd", symbols, end.frequency, end.drift);
}

static PyObject *call_decode(PyObject *Py_UNUSED(module), PyObject *array) {
    Samples symbols;
    if (!read_samples(array, &symbols)) return NULL;
    if (symbols.count % 2) {
        refuse("symbols must come in pairs");
        return NULL;
    }
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, decoded_bytes(symbols.count));
    if (!bytes) return NULL;
    double explained;
    if (decode(symbols, (uint8_t *)PyBytes_AsString(bytes), &explained))
        return Py_BuildValue("Nd", bytes, explained);
    Py_DECREF(bytes);
    return PyErr_NoMemory();
}

static PyMethodDef functions[] = {
    {"acquire", call_acquire, METH_VARARGS, NULL},
    {"train", call_train, METH_VARARGS, NULL},
    {"equalise", call_equalise, METH_VARARGS, NULL},
    {"decode", call_decode, METH_O, NULL},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void) {
    prepare_equaliser();
    prepare_decoder();
    return PyModule_Create(&definition);
}

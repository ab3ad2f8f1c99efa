/* The Python module `_fused`: checks what it is given, and runs an engine without the GIL.
 * Its signatures are in _fused.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "learner.h"

enum { ARRAYS = 8 /* those of a Learner */, MAX_INPUTS = 1024 };

typedef struct {
    PyObject_HEAD
    Learner learner;
    const Engine *engine;
    size_t scratch_bytes;
    double total_loss;       /* of the updates since `take_loss` */
    Py_buffer views[ARRAYS]; /* held, so that the arrays cannot be freed or resized */
} Kernel;

/* Scratch memory is lent for one call, under the GIL. Many learners in one process then reuse
 * one block, which stays in the cache, while threads that overlap each get their own. The spare
 * blocks are a stack, so a thread that goes from call to call keeps the same one. */
typedef struct Block {
    struct Block *next;
    size_t bytes;
    _Alignas(SCRATCH_ALIGNMENT) char memory[];
} Block;

static Block *spares;

/* NULL if there is no memory. */
static Block *borrow_block(size_t bytes) {
    Block *block = spares;
    if (block) spares = block->next;
    if (block && block->bytes >= bytes) return block;
    free(block);
    block = aligned_alloc(SCRATCH_ALIGNMENT, sizeof(Block) + bytes);
    if (block)
        block->bytes = bytes;
    else
        PyErr_NoMemory();
    return block;
}

static void return_block(Block *block) {
    block->next = spares;
    spares = block;
}

static bool refuse(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return false;
}

/* `format` is one unit of PyArg_Parse. */
static bool read_keyword(PyObject *keywords, const char *name, const char *format, void *into) {
    PyObject *value = keywords ? PyDict_GetItemString(keywords, name) : NULL;
    if (!value) PyErr_Format(PyExc_TypeError, "Kernel needs the keyword %s", name);
    return value && PyArg_Parse(value, format, into);
}

typedef enum { FLOAT32, INT64 } Item;
enum { ANY_LENGTH = -1 };

/* The memory of the array `name`, or NULL. The caller releases `view` either way. */
static void *view_array(PyObject *keywords, const char *name, Py_buffer *view, Item item, int axes,
                        const Index *shape) {
    PyObject *array;
    if (!read_keyword(keywords, name, "O", &array) ||
        PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE | PyBUF_FORMAT) < 0)
        return NULL;
    bool fits = item == FLOAT32 ? !strcmp(view->format, "f")
                                : !strcmp(view->format, "l") || !strcmp(view->format, "q");
    fits = fits && view->itemsize == (item == FLOAT32 ? 4 : 8) && view->ndim == axes &&
           (uintptr_t)view->buf % (uintptr_t)view->itemsize == 0;
    for (int axis = 0; fits && axis < axes; axis++)
        fits = shape[axis] == ANY_LENGTH || view->shape[axis] == shape[axis];
    if (!fits) PyErr_Format(PyExc_ValueError, "%s has the wrong type or shape", name);
    return fits ? view->buf : NULL;
}

/* Each keyword has the name of the variable or field that it fills. */
#define SIZE(name) read_keyword(keywords, #name, "n", &name)
#define SETTING(name) read_keyword(keywords, #name, "d", &self->learner.settings.name)
/* Fills a field of `to`, and takes the next of the caller's views. */
#define ARRAY(to, name, ...) ((to)->name = view_array(keywords, #name, view++, __VA_ARGS__))

static bool attach_arrays(Kernel *self, PyObject *keywords) {
    Learner *learner = &self->learner;
    Py_buffer *view = self->views;
    Index both[] = {2, learner->shape.weights}, rows[] = {ANY_LENGTH, learner->shape.row_size};
    if (!ARRAY(learner, posterior, FLOAT32, 2, both) || !ARRAY(learner, target, FLOAT32, 2, both) ||
        !ARRAY(learner, first_moment, FLOAT32, 2, both) ||
        !ARRAY(learner, second_moment, FLOAT32, 2, both) ||
        !ARRAY(learner, std, FLOAT32, 1, &learner->shape.weights) ||
        !ARRAY(learner, row_counts, INT64, 1, (Index[]){ROW_COUNTS}) ||
        !ARRAY(learner, counters, INT64, 1, (Index[]){COUNTERS}) ||
        !ARRAY(learner, replay, FLOAT32, 2, rows))
        return false;
    learner->replay_rows = view[-1].shape[0];
    /* Picking a transition multiplies 40 random bits by the number of rows. */
    if (learner->replay_rows <= learner->shape.history || learner->replay_rows >= 1 << 24)
        return refuse("replay must have more rows than history, and fewer than 2**24");
    return true;
}

static const Engine *find_engine(const char *name) {
    const Engine *engines[MAX_ENGINES];
    for (int i = usable_engines(engines) - 1; i >= 0; i--)
        if (!strcmp(engines[i]->name, name)) return engines[i];
    PyErr_Format(PyExc_ValueError, "this CPU cannot run the instruction set '%s'", name);
    return NULL;
}

static bool within(Index value, Index most) { return 1 <= value && value <= most; }

static bool kernel_init(Kernel *self, PyObject *keywords) {
    const char *instruction_set;
    Py_ssize_t inputs, history, width, heads, feedforward, batch_size;
    const Settings *s = &self->learner.settings;
    if (!(read_keyword(keywords, "instruction_set", "s", &instruction_set) && SIZE(inputs) &&
          SIZE(history) && SIZE(width) && SIZE(heads) && SIZE(feedforward) && SIZE(batch_size) &&
          SETTING(dropout) && SETTING(norm_epsilon) && SETTING(gamma) && SETTING(tau) &&
          SETTING(kl_scale) && SETTING(prior_std) && SETTING(learning_rate) &&
          SETTING(final_learning_rate) && SETTING(decay_updates) && SETTING(adam_beta1) &&
          SETTING(adam_beta2) && SETTING(adam_epsilon) && SETTING(clip_norm)))
        return false;
    /* These limits only keep the arithmetic on sizes from overflowing. settings.py has users'. */
    if (!within(inputs, MAX_INPUTS) || !within(history, 1024) || !within(width, 4096) ||
        !within(feedforward, 16384) || !within(batch_size, 65536) || !within(heads, width) ||
        width % heads)
        return refuse("a size is out of range, or heads does not divide width");
    if (!(0 <= s->dropout && s->dropout < 1)) return refuse("dropout must be in [0, 1)");

    Scratch unused;
    self->learner.shape = make_shape(inputs, history, width, heads, feedforward, batch_size);
    self->scratch_bytes = lay_out_scratch(&unused, &self->learner.shape, NULL);
    self->engine = find_engine(instruction_set);
    return self->engine && attach_arrays(self, keywords);
}

static PyObject *kernel_new(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *keywords) {
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !kernel_init((Kernel *)self, keywords)) Py_CLEAR(self);
    return self;
}

static void kernel_dealloc(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    for (int i = 0; i < ARRAYS; i++) PyBuffer_Release(&((Kernel *)self)->views[i]);
    PyObject_Free(self);
    Py_DECREF(type);
}

static bool read_written(const Learner *learner, int64_t *written) {
    *written = learner->row_counts[ROWS_WRITTEN];
    return *written >= learner->shape.history || refuse("written must be at least history");
}

/* On success the caller must return `block`. */
static bool begin_call(PyObject *self, Call *call, Block **block) {
    Kernel *kernel = (Kernel *)self;
    call->learner = &kernel->learner;
    if (!read_written(call->learner, &call->written)) return false;
    if (!(*block = borrow_block(kernel->scratch_bytes))) return false;
    lay_out_scratch(&call->scratch, &kernel->learner.shape, (*block)->memory);
    return true;
}

static bool sampled(Status status) {
    return status != NOTHING_TO_SAMPLE || refuse("replay holds no usable transition");
}

static bool read_float(PyObject *number, float *into) {
    double value = PyLong_Check(number) ? PyLong_AsDouble(number) : PyFloat_AsDouble(number);
    *into = (float)value;
    return value != -1 || !PyErr_Occurred();
}

/* `args` are the features, and then the rest of a row. */
static bool read_row(PyObject *const *args, Py_ssize_t count, Index inputs, float *row) {
    if (count != 1 + AFTER_INPUTS) return refuse("store takes features, action, reward and usable");
    PyObject *features = PySequence_Tuple(args[0]);
    bool fine = features && (PyTuple_Size(features) == inputs ||
                             refuse("the number of features is not the network's"));
    for (Index i = 0; fine && i < inputs; i++) fine = read_float(PyTuple_GetItem(features, i), row++);
    Py_XDECREF(features);
    for (Index i = 1; fine && i < count; i++) fine = read_float(args[i], row++);
    return fine;
}

/* `ReplayBuffer.append`, which in Python takes a tenth of a small network's slot. */
static PyObject *kernel_store(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    const Learner *learner = &((Kernel *)self)->learner;
    const Shape *s = &learner->shape;
    float row[MAX_INPUTS + AFTER_INPUTS];
    int64_t written, *counts = learner->row_counts;
    if (!read_row(args, count, s->inputs, row) || !read_written(learner, &written)) return NULL;
    Index place = written % learner->replay_rows, usable = s->inputs + USABLE;
    if (written >= learner->replay_rows) {
        Index oldest = (place + s->history) % learner->replay_rows;
        counts[ROWS_USABLE] -= learner->replay[oldest * s->row_size + usable] != 0;
    }
    memcpy(learner->replay + place * s->row_size, row, (size_t)s->row_size * sizeof(float));
    counts[ROWS_USABLE] += row[usable] != 0;
    counts[ROWS_WRITTEN]++;
    return Py_NewRef(Py_None);
}

static PyObject *kernel_q_values(PyObject *self, PyObject *Py_UNUSED(args)) {
    Call call;
    Block *block;
    float q[ACTIONS];
    if (!begin_call(self, &call, &block)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    ((Kernel *)self)->engine->q_values(&call, q);
    Py_END_ALLOW_THREADS
    return_block(block);
    return Py_BuildValue("dd", (double)q[0], (double)q[1]);
}

static PyObject *kernel_train(PyObject *self, PyObject *count) {
    Kernel *kernel = (Kernel *)self;
    Py_ssize_t updates, done = 0;
    /* One running sum, so that it does not depend on how the updates are split among calls. */
    double td_loss, total_loss = kernel->total_loss;
    Call call;
    Block *block;
    Status status = DONE;
    if (!PyArg_Parse(count, "n", &updates)) return NULL;
    if (!begin_call(self, &call, &block)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    for (; done < updates; done++) {
        status = kernel->engine->update(&call, done == 0, done == updates - 1, &td_loss);
        if (status != DONE) break;
        total_loss += td_loss;
    }
    Py_END_ALLOW_THREADS
    kernel->total_loss = total_loss;
    return_block(block);
    return sampled(status) ? PyLong_FromSsize_t(done) : NULL;
}

static PyObject *kernel_take_loss(PyObject *self, PyObject *Py_UNUSED(args)) {
    double total_loss = ((Kernel *)self)->total_loss;
    ((Kernel *)self)->total_loss = 0;
    return PyFloat_FromDouble(total_loss);
}

static PyObject *kernel_peek_draws(PyObject *self, PyObject *Py_UNUSED(args), PyObject *keywords) {
    const Shape *s = &((Kernel *)self)->learner.shape;
    Index factors = s->feedforward + s->width;
    Py_buffer views[4] = {0}, *view = views;
    Draws draws;
    Call call;
    Block *block;
    bool fine = ARRAY(&draws, noise, FLOAT32, 2, (Index[]){2, s->weights}) &&
                ARRAY(&draws, dropout, FLOAT32, 3, (Index[]){3, s->batch, factors}) &&
                ARRAY(&draws, action_dropout, FLOAT32, 1, &factors) &&
                ARRAY(&draws, ages, INT64, 1, &s->batch) &&
                begin_call(self, &call, &block);
    if (fine) {
        fine = sampled(((Kernel *)self)->engine->peek_draws(&call, draws));
        return_block(block);
    }
    for (int i = 0; i < 4; i++) PyBuffer_Release(&views[i]);
    return fine ? Py_NewRef(Py_None) : NULL;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    const Engine *engines[MAX_ENGINES];
    int count = usable_engines(engines);
    PyObject *names = PyTuple_New(count);
    for (int i = 0; names && i < count; i++) {
        PyObject *name = PyUnicode_FromString(engines[i]->name);
        if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef kernel_methods[] = {
    {"store", (PyCFunction)(void (*)(void))kernel_store, METH_FASTCALL, NULL},
    {"q_values", kernel_q_values, METH_NOARGS, NULL},
    {"train", kernel_train, METH_O, NULL},
    {"take_loss", kernel_take_loss, METH_NOARGS, NULL},
    {"peek_draws", (PyCFunction)(void (*)(void))kernel_peek_draws,
     METH_VARARGS | METH_KEYWORDS, NULL},
    {0},
};

static PyType_Slot kernel_slots[] = {
    {Py_tp_new, kernel_new},
    {Py_tp_dealloc, kernel_dealloc},
    {Py_tp_methods, kernel_methods},
    {0},
};

static PyType_Spec kernel_spec = {
    .name = "node_agent.learner._fused.Kernel",
    .basicsize = sizeof(Kernel),
    .flags = Py_TPFLAGS_DEFAULT,
    .slots = kernel_slots,
};

static PyMethodDef functions[] = {{"instruction_sets", instruction_sets, METH_NOARGS, NULL}, {0}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_fused", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__fused(void) {
    PyObject *module = PyModule_Create(&definition);
    PyObject *type = module ? PyType_FromSpec(&kernel_spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Kernel", type) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}

/* The `_core` extension module: its functions, and the set-up of each interpreter's state. */
#include "binding.h"

#include "../core/hashing/vector.h"

#include <structmember.h>

static PyObject *block_size(PyObject *Py_UNUSED(module), PyObject *shape) {
    cms_block block;
    return plan_block(shape, &block) ? PyLong_FromSize_t(block.size) : NULL;
}

static PyObject *vector_path(PyObject *Py_UNUSED(module), PyObject *rank) {
    const cms_vector_path *path = cms_vector_path_at(PyLong_AsSize_t(rank));
    return PyErr_Occurred() ? NULL : Py_BuildValue("z", path ? path->name : NULL);
}

/* Gives a subclass descriptors of its own for its base's C methods. The interpreter takes its fast
 * path into a C method only when the object's type is exactly the descriptor's, which is never so
 * for an inherited descriptor. */
static PyObject *adopt_methods(PyObject *Py_UNUSED(module), PyObject *args) {
    PyTypeObject *subclass, *base;
    if (!PyArg_ParseTuple(args, "O!O!", &PyType_Type, &subclass, &PyType_Type, &base))
        return NULL;
    if (!PyType_IsSubtype(subclass, base) || !base->tp_methods)
        return PyErr_Format(PyExc_TypeError, "%R has no C methods from %R", subclass, base);
    for (PyMethodDef *method = base->tp_methods; method->ml_name; method++) {
        PyObject *descriptor = PyDescr_NewMethod(subclass, method);
        int status = descriptor
                         ? PyObject_SetAttrString((PyObject *)subclass, method->ml_name, descriptor)
                         : -1;
        Py_XDECREF(descriptor);
        if (status < 0)
            return NULL;
    }
    Py_RETURN_NONE;
}

static bool import_from(const char *module_name, const char *name, PyObject **out) {
    PyObject *module = PyImport_ImportModule(module_name);
    *out = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return *out != NULL;
}

static bool add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **out) {
    *out = (PyTypeObject *)PyType_FromModuleAndSpec(module, spec, NULL);
    return *out && PyModule_AddType(module, *out) == 0;
}

/* Notes where `Decision` keeps each field, so that `as_decision` can fill one in directly. */
static bool find_decision(ModuleState *state) {
    static const char *const names[DECISION_FIELDS] = {"allowed",     "limit",       "remaining",
                                                       "retry_after", "reset_after", "_mark"};
    bool found = import_from("concurrent_cms._model.decision", "Decision", &state->decision_type);
    for (size_t field = 0; found && field < DECISION_FIELDS; field++) {
        PyObject *slot = PyObject_GetAttrString(state->decision_type, names[field]);
        found = slot && Py_IS_TYPE(slot, &PyMemberDescr_Type);
        if (found)
            state->decision_offsets[field] = ((PyMemberDescrObject *)slot)->d_member->offset;
        else if (slot)
            PyErr_SetString(PyExc_TypeError, "Decision must keep its fields in slots");
        Py_XDECREF(slot);
    }
    return found;
}

static bool intern_method_names(ModuleState *state) {
    static const char *const names[METHOD_NAMES] = {
        [COUNT] = "count",
        [CHECK_CROWDING] = "_check_crowding",
        [HIT_IN_PYTHON] = "_hit_in_python",
        [WITH_LIMIT_IN_PYTHON] = "_with_limit_in_python",
        [LOOK_FOR_FILE] = "look_for_file",
        [READ_SLICE_TIME] = "read_slice_time",
    };
    for (size_t name = 0; name < METHOD_NAMES; name++)
        if (!(state->method_names[name] = PyUnicode_InternFromString(names[name])))
            return false;
    return true;
}

static int module_exec(PyObject *module) {
    ModuleState *state = PyModule_GetState(module);
    PyTypeObject *batch_type = NULL;
    bool ready =
        import_from("concurrent_cms._model.keys", "encode", &state->encode) &&
        import_from("concurrent_cms._model.labels", "label_of", &state->label_of) &&
        import_from("concurrent_cms._model.checks", "as_count", &state->as_count) &&
        import_from("concurrent_cms._model.errors", "SketchError", &state->sketch_error) &&
        import_from("concurrent_cms._model.errors", "CorruptSketchError", &state->corrupt_error) &&
        add_type(module, &key_methods_spec, &state->key_methods_type) && find_decision(state) &&
        find_wall_clock(&state->wall_clock) && intern_method_names(state) &&
        add_type(module, &limiter_methods_spec, &state->limiter_methods_type) &&
        add_type(module, &core_spec, &state->core_type) &&
        add_type(module, &batch_spec, &batch_type) &&
        PyModule_AddIntConstant(module, "HAS_ROBUST_MUTEX", cms_robust_init(&(cms_robust){{0}})) ==
            0;
    Py_XDECREF(batch_type);
    return ready ? 0 : -1;
}

/* There is no m_clear: a `__del__` may still add to a sketch while the interpreter shuts down. The
 * cycle between the module and its types is broken in the types. */
static int module_traverse(PyObject *module, visitproc visit, void *arg) {
    ModuleState *state = PyModule_GetState(module);
    Py_VISIT(state->encode);
    Py_VISIT(state->label_of);
    Py_VISIT(state->as_count);
    Py_VISIT(state->sketch_error);
    Py_VISIT(state->corrupt_error);
    Py_VISIT(state->decision_type);
    Py_VISIT(state->wall_clock.names);
    Py_VISIT(state->core_type);
    Py_VISIT(state->key_methods_type);
    Py_VISIT(state->limiter_methods_type);
    return 0;
}

static void module_free(void *module) {
    ModuleState *state = PyModule_GetState(module);
    Py_XDECREF(state->encode);
    Py_XDECREF(state->label_of);
    Py_XDECREF(state->as_count);
    Py_XDECREF(state->sketch_error);
    Py_XDECREF(state->corrupt_error);
    for (size_t name = 0; name < METHOD_NAMES; name++)
        Py_XDECREF(state->method_names[name]);
    Py_XDECREF(state->decision_type);
    Py_XDECREF(state->wall_clock.names);
    Py_XDECREF(state->wall_clock.name);
    Py_XDECREF(state->core_type);
    Py_XDECREF(state->key_methods_type);
    Py_XDECREF(state->limiter_methods_type);
}

static PyMethodDef module_methods[] = {
    {"block_size", block_size, METH_O, NULL},
    {"make_locator", make_locator, METH_VARARGS, NULL},
    {"bind", bind_key_methods, METH_VARARGS, NULL},
    {"vector_path", vector_path, METH_O, NULL},
    {"bind_limiter", bind_limiter_methods, METH_VARARGS, NULL},
    {"adopt_methods", adopt_methods, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, module_exec},
#if PY_VERSION_HEX >= 0x030C0000
    {Py_mod_multiple_interpreters, Py_MOD_PER_INTERPRETER_GIL_SUPPORTED},
#endif
#if PY_VERSION_HEX >= 0x030D0000
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

PyModuleDef core_module = {
    PyModuleDef_HEAD_INIT,         .m_name = "concurrent_cms._engines.native._core",
    .m_size = sizeof(ModuleState), .m_methods = module_methods,
    .m_slots = module_slots,       .m_traverse = module_traverse,
    .m_free = module_free,
};

PyMODINIT_FUNC PyInit__core(void) { return PyModuleDef_Init(&core_module); }

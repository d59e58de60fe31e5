"""The public functions, classes and members, for the site and for the tests."""

import inspect
from functools import cached_property

import qiskit_csst as csst
from qiskit_csst.estimation.estimator import Estimator

# The other members of these are protocols between the package's own folders.
ONLY_THESE_MEMBERS = {
    csst.types.Ensemble: {"shadow_norm"},
    csst.types.Record: set(),
    csst.types.Variant: set(),
    Estimator: set(),
}

EXPORTS = {name: getattr(module, name) for module in (csst, csst.types) for name in module.__all__}
CLASSES = {name: value for name, value in EXPORTS.items() if inspect.isclass(value)}


def allowed_members(cls):
    """Return the names of the only public members, or None if the usual rule holds."""
    return next((v for base, v in ONLY_THESE_MEMBERS.items() if issubclass(cls, base)), None)


def _members(cls):
    allowed = allowed_members(cls)
    for name in dir(cls):
        is_public = name in allowed if allowed is not None else name == "__call__" or name[0] != "_"
        member = inspect.getattr_static(cls, name)
        is_property = isinstance(member, (property, cached_property))
        for wrapped in ("fget", "func", "__func__"):
            member = getattr(member, wrapped, member)
        is_ours = inspect.isfunction(member) and member.__module__.startswith("qiskit_csst")
        if is_public and is_ours and ":meta private:" not in (inspect.getdoc(member) or ""):
            yield member, is_property


_MEMBERS = [pair for cls in CLASSES.values() for pair in _members(cls)]
PROPERTIES = {member.__qualname__: member for member, is_property in _MEMBERS if is_property}
METHODS = {member.__qualname__: member for member, is_property in _MEMBERS if not is_property}
FUNCTIONS = {name: value for name, value in EXPORTS.items() if inspect.isfunction(value)}

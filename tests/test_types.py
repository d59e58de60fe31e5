import inspect
import typing

import pytest
from qiskit import QuantumCircuit

import qiskit_csst as csst
from docs._site.public_api import CLASSES, FUNCTIONS, METHODS, PROPERTIES


def classes_in(hint):
    if isinstance(hint, typing.TypeVar):
        parts = hint.__constraints__
    else:
        parts = hint if isinstance(hint, list) else typing.get_args(hint)
    own = [hint] if inspect.isclass(hint) and not parts else []
    return own + [found for part in parts for found in classes_in(part)]


def hidden_classes(hint):
    ours = [cls for cls in classes_in(hint) if cls.__module__.startswith("qiskit_csst")]
    return [cls.__name__ for cls in ours if cls not in CLASSES.values()]


def test_whatever_is_returned_has_a_public_type():
    callables = FUNCTIONS | METHODS | PROPERTIES
    assert {"plan", "Estimates.plot", "Signals.slices", "Shadows.from_arrays"} <= callables.keys()
    hidden = {n: hidden_classes(typing.get_type_hints(f)["return"]) for n, f in callables.items()}
    assert not {name: classes for name, classes in hidden.items() if classes}


def test_documented_attributes_have_public_types():
    hidden = {
        f"{name}.{attribute}": hidden_classes(hint)
        for name, cls in CLASSES.items()
        if cls.__base__.__module__.startswith(("qiskit_csst", "builtins", "abc"))
        for attribute, hint in typing.get_type_hints(cls).items()
        if f"    {attribute}: " in inspect.getdoc(cls)
    }
    assert "Shadows.records" in hidden
    assert not {name: classes for name, classes in hidden.items() if classes}


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: csst.trotter("X", "0", steps=1), csst.types.CircuitSource),
        (lambda: csst.floquet(QuantumCircuit(1), "0"), csst.types.Source),
        (lambda: csst.lindblad("X", "0"), csst.types.LindbladSource),
        (lambda: csst.plan("0", num_settings=1).ensemble, csst.types.Ensemble),
        (lambda: csst.Frontier().costs(2), csst.types.FrontierCosts),
        (lambda: csst.ShadowEstimator().run([]), csst.types.EstimatorJob),
    ],
)
def test_results_are_instances_of_their_types(make, kind):
    assert isinstance(make(), kind)

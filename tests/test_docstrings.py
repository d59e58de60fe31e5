"""Every public callable says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import qiskit_csst as csst
from docs._site.public_api import CLASSES, FUNCTIONS, METHODS

CALLABLES = FUNCTIONS | METHODS
BUILT_BY_USERS = {name: cls for name, cls in CLASSES.items() if name in csst.__all__}
WITH_EXAMPLES = {
    name: value
    for name, value in (CALLABLES | CLASSES | {"package": csst, "types": csst.types}).items()
    if name in CALLABLES | BUILT_BY_USERS or ">>>" in value.__doc__
}


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_results_are_described(name):
    text, signature = inspect.getdoc(CALLABLES[name]), inspect.signature(CALLABLES[name])
    section = re.search(r"^Args:\n((?:    .*\n|\n)+)", text + "\n", re.MULTILINE)
    entries = re.findall(
        r"^    ([\w*]+(?:, [\w*]+)*):", section[1] if section else "", re.MULTILINE
    )
    assert set(re.findall(r"\w+", " ".join(entries))) == set(signature.parameters) - {"self", "cls"}
    assert signature.return_annotation == "None" or re.search("\n(Returns|Yields):\n", text)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {}, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)

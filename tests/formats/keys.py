"""The keys in a saved file, as paths such as ``choice.model.spec.roles.case``.

``python -m tests.formats.keys`` lists those of a new format. A released list is never rewritten.
"""

import io
import json
import pickletools
import zipfile

import statsmodels.formula.api as smf

import gevlogit as gl
from gevlogit._storage._archive import FORMAT
from tests.formats.write import FOLDER, results
from tests.support import clean_table, recorded

PIN = FOLDER / f"format_{FORMAT}.keys"
#: Mappings whose keys are the user's own: labels, names and numbers of parameters.
OPEN_ENDED = {
    "names",
    "label_groups",
    "added",
    "fixed",
    "available",
    "offset",
    "nonlinear",
    "starts",
}


def _paths(tree, path):
    if isinstance(tree, list):
        for item in tree:
            yield from _paths(item, path)
    elif isinstance(tree, dict) and "object" in tree:
        kind, state = tree["object"]
        yield from _paths(state, [kind])
    elif isinstance(tree, dict) and "dict" in tree:
        for key, value in tree["dict"]:
            is_open = path[-1] in OPEN_ENDED or path[-2:] == ["factors", "parameters"]
            is_own = isinstance(key, str) and not is_open
            inner = [*path, key if is_own else "*"]
            yield ".".join(inner)
            yield from _paths(value, inner)
    elif isinstance(tree, dict):
        yield from _paths(list(tree.values()), path)


def _after_a_probit():
    people = clean_table().query("alt == 'a'")
    probit = smf.probit("choice ~ x + price", people).fit(disp=0)
    return gl.SelectionModel.from_formula("w ~ x", people, selection=probit).fit()


def saved_archive(result, remove_data):
    file = io.BytesIO()
    result.save(file, remove_data=remove_data)
    values = (value for _, value, _ in pickletools.genops(file.getvalue()))
    return zipfile.ZipFile(io.BytesIO(next(v for v in values if isinstance(v, bytes))))


def _saved_tree(result, remove_data):
    return json.loads(saved_archive(result, remove_data).read("state.json"))["state"]


def saved_keys():
    """The paths of all that each kind of result saves today, with its data and without."""
    with recorded():
        every = {**results()[0], "after a probit": _after_a_probit()}
        trees = [_saved_tree(result, False) for result in every.values()]
        # Those results cannot let go of their data.
        del every["known choosers"]
        trees += [_saved_tree(result, True) for result in every.values()]
    return set(_paths(trees, []))


if __name__ == "__main__":
    with open(PIN, "x") as file:
        file.writelines(f"{path}\n" for path in sorted(saved_keys()))

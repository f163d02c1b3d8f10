"""Write the pickles of a format: ``python -m tests.stored 2``.

Run it with the oldest supported versions, since newer ones open their pickles but not the
reverse. It uses the public API alone, so it also runs beside the package of an earlier commit.
"""

import argparse
import gzip
import pickle
import warnings

from tests.stored import FOLDER
from tests.stored.cases import constraints, estimators, results
from tests.stored.probes import observe


def entries():
    """Yield each object's name, and a record that opens even if the object does not."""
    for name, (model, route, arguments, rows) in estimators().items():
        record = {"unfitted": pickle.dumps(model), "route": route, "arguments": arguments}
        yield name, entry(getattr(model, route)(**arguments), rows) | record
    for name, thing in (constraints() | results()).items():
        yield name, entry(thing, {})


def entry(thing, rows):
    return {"pickle": pickle.dumps(thing), "rows": rows, "expected": observe(thing, rows)}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("format", type=int, help="the format number of the imported package")
file = FOLDER / f"everything_{parser.parse_args().format}.pickle.gz"
warnings.simplefilter("ignore")  # Many of these fits are meant to be unusual.
payload = gzip.compress(pickle.dumps(dict(entries())), mtime=0)
with file.open("xb") as output:  # A stored file is never replaced.
    output.write(payload)

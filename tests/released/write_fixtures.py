"""Write tests/fixtures/format-N.tar.xz with the dcvx that is imported: python -m tests.released.write_fixtures

It also records the public interface. The files of a format that has been released are never written again.
"""

import json
import pickle
import tarfile
import tempfile
from pathlib import Path

import fsspec

import dcvx
from dcvx._store.schema import FORMAT_VERSION
from tests.released import cases
from tests.released.fixtures import LAST_RELEASED_FORMAT, PICKLED_STORES, archive_of
from tests.released.surface import interface


def write_stores(folder):
    for name in cases.FITS:
        cases.fit(name, store=folder / name)
    plain = cases.fit("plain")
    saved = {"saved": plain, "compressed": plain.compress(0.5), "smoothed": plain.smooth(0.1)}
    for name, model in (saved | cases.later_models() | {"by-point": cases.by_point()}).items():
        model.save(folder / name)
    cases.in_shards(folder / "shards")
    cases.routed(folder / "routed")
    return {store.name: cases.answers(dcvx.load(store)) for store in sorted(folder.iterdir())}


def write_pickles(folder):
    """Each model has been used, so that whatever it caches is inside."""
    events, plain = [], cases.fit("plain")
    models = {name: cases.fit(name) for name in cases.FITS}
    models |= {"compressed": plain.compress(0.5), "smoothed": plain.smooth(0.1), "by-point": cases.by_point()}
    cases.fit("plain", store=f"{PICKLED_STORES}/sparse", callback=events.append)
    models["stored-sparse"] = dcvx.load(f"{PICKLED_STORES}/sparse")
    models["stored-dense"] = cases.fit("papg", store=f"{PICKLED_STORES}/dense")
    models["stored-shards"] = cases.in_shards(f"{PICKLED_STORES}/shards")
    models |= cases.later_models()
    answers = {name: cases.answers(model) for name, model in models.items()}
    others = {
        "unfitted": dcvx.ConvexRegressor(shape="concave"),
        "report": models["plain"].report_,
        "progress": events[0],
        "error": dcvx.StoreError("It is damaged."),
        "cluster-error": dcvx.ClusterError("It is lost."),
        "warning": dcvx.FitWarning("It is flat."),
    }
    fsspec.filesystem("memory").get(PICKLED_STORES, str(folder), recursive=True)
    for name, value in (models | others).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    return answers


def anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    target = archive_of(FORMAT_VERSION)
    if FORMAT_VERSION <= LAST_RELEASED_FORMAT and target.exists():
        raise SystemExit(f"Format {FORMAT_VERSION} is released, so {target.name} stays as it is.")
    with tempfile.TemporaryDirectory() as name, cases.ignoring_warnings():
        folder = Path(name)
        answers = {"stores": write_stores(folder / "stores"), "pickles": write_pickles(folder / "pickles")}
        for case in cases.STOPPED:
            cases.stop(case, folder / "stopped" / case)
        for case in cases.STOPPED_LATER:
            cases.stop(case, folder / "stopped-later" / case, iteration=3)
        cases.routed(folder / "stopped-later" / "routed", max_iter=3)
        cases.hurried_ensemble(folder / "stopped-later" / "ensemble")
        (folder / "answers.json").write_text(json.dumps(answers))
        with tarfile.open(target, "w:xz") as archive:
            archive.add(folder, ".", filter=anonymous)
    lines = [f" {json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in interface().items()]
    Path(__file__).with_name(f"interface-{FORMAT_VERSION}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()

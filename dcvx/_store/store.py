"""A fit's store. Everything is written under a new name first, and counts once the root points to it."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from dcvx._common.errors import StoreError
from dcvx._common.report import Report
from dcvx._dataflow.graph import Runner
from dcvx._kernels.linalg import pad_columns
from dcvx._model.model import Model
from dcvx._problem.options import Options
from dcvx._problem.problem import Fit
from dcvx._problem.standardize import Standardized
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.theta import AbsentTheta, Generation, Theta
from dcvx._store import checkpoints, generations
from dcvx._store.arrays import read_array, write_array
from dcvx._store.files import remove_all_but
from dcvx._store.observations import read_observations, write_observations
from dcvx._store.root import Root, trouble_reading


class Store:
    def __init__(self, root: Root) -> None:
        self._root, self.url = root, root.url
        self._names: WeakKeyDictionary[Theta, str] = WeakKeyDictionary()  # of the θs that are sealed here

    @property
    def facts(self) -> Mapping[str, Any]:
        """What `read_problem` needs besides the arrays."""
        return dict(self._root.attributes["observations"])

    @property
    def result(self) -> Mapping[str, Any] | None:
        return self._root.attributes.get("result")

    def check_visible(self, runner: Runner) -> None:
        """Refuse to start unless every worker sees this very store."""
        if runner.is_remote:
            token = uuid.uuid4().hex
            self._root.commit(run=token)
            for worker, trouble in runner.on_every_worker(trouble_reading, self.url, token).items():
                if trouble:
                    raise StoreError(
                        f"The worker {worker} cannot see the store {self.url}. {trouble} "
                        "Use a shared folder or a URL that every worker can reach."
                    )

    def keep_observations(self, data: Standardized) -> Standardized:
        """Write them, or return the stored ones: a checkpoint depends on their exact order and rounding."""
        if self._root.attributes.get("observations"):
            data = read_observations(self.url, self.facts)
        else:
            self._root.commit(observations=write_observations(self.url, data))
        self._n_blocks = data.problem.n_blocks
        return data

    def new_generation(self) -> Generation:
        return generations.DenseGeneration.create(self.url, self._n_blocks, self.facts["block_size"])

    def new_lists(self) -> StoredLists:
        return generations.ListGeneration.create(self.url, self.facts["block_size"])

    def commit(self, snapshot: Mapping[str, Any]) -> None:
        self._root.commit(checkpoint=checkpoints.write_checkpoint(self.url, snapshot, self._sealed))
        self._remove_unreferenced()

    def last_snapshot(self) -> dict[str, Any] | None:
        pointer = self._root.attributes.get("checkpoint")
        return checkpoints.read_checkpoint(self.url, pointer, self.open_theta) if pointer else None

    def write_model(self, model: Model) -> None:
        theta, n = None if isinstance(model.theta, AbsentTheta) else self._sealed(model.theta), model.data.problem.n
        kept = model if model.holds_rows else replace(model, fitted=None, slopes=None)
        self._root.commit(result=None)  # xarray looks for these arrays by name, so they are replaced in place
        for name, variable in kept.to_xarray().variables.items():
            write_array(self.url, str(name), variable.to_numpy(), [str(dimension) for dimension in variable.dims])
        write_array(self.url, "planes/values", model.fit.values, ["point"])
        write_array(self.url, "planes/slopes", model.fit.slopes[:, :n], ["point", "varying_feature"])
        write_array(self.url, "planes/coef", model.coef, ["direction"])
        if model.kept is not None:
            write_array(self.url, "planes/kept", model.kept, ["plane"])
        result = {
            "compressed": model.kept is not None,
            "smoothing": model.smoothing,
            "report": vars(model.report),
            "options": vars(model.options),
            "history": list(model.history),
            "holds_rows": model.holds_rows,
        }
        self._root.commit(result=result | {"theta": theta})
        self._remove_unreferenced()

    def read_model(self) -> Model:
        result = self.finished_result()
        return Model(
            identity=self._root.attributes["identity"],
            options=Options(**result["options"]),
            data=read_observations(self.url, self.facts),
            fit=Fit(read_array(self.url, "planes/values"), pad_columns(read_array(self.url, "planes/slopes"))),
            coef=read_array(self.url, "planes/coef"),
            kept=read_array(self.url, "planes/kept") if result["compressed"] else None,
            smoothing=result["smoothing"],
            theta=self.open_theta(result["theta"]),
            fitted=read_array(self.url, "fitted") if result["holds_rows"] else None,
            slopes=read_array(self.url, "slopes") if result["holds_rows"] else None,
            report=Report(**result["report"]),
            history={name: read_array(self.url, name) for name in result["history"]},
        )

    def finished_result(self) -> Mapping[str, Any]:
        if self.result is None:
            raise StoreError(f"The fit in {self.url} has not finished. Run the same fit again to resume it.")
        return self.result

    def open_theta(self, name: str | None) -> Theta:
        if name is None:
            return AbsentTheta()
        theta = generations.open_generation(self.url, name, self.facts["block_size"])
        self._names[theta] = name
        return theta

    def _sealed(self, theta: Theta) -> str:
        if theta not in self._names:
            self._names[theta] = generations.seal(self.url, theta, self._n_blocks)
        return self._names[theta]

    def _remove_unreferenced(self) -> None:
        checkpoint = self._root.attributes.get("checkpoint") or {"name": "", "theta": {}}
        thetas = {*checkpoint["theta"].values(), *([self.result["theta"]] if self.result else [])}
        remove_all_but(self.url, checkpoints.FOLDER, {checkpoint["name"]})
        remove_all_but(self.url, generations.FOLDER, thetas)

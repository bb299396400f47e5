"""A fit's store. Everything is written under a new name first, and counts once the root points to it."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dcvx._common.errors import StoreError, warn
from dcvx._dataflow.graph import Runner
from dcvx._model.model import Model
from dcvx._problem.problem import Problem
from dcvx._problem.standardize import Standardized
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.theta import AbsentTheta, Generation, Theta
from dcvx._solvers.loop import Checkpoint
from dcvx._solvers.papg.column_theta import WrittenColumns
from dcvx._store import checkpoints, generations, packed
from dcvx._store.arrays import StoredArrays, write_array
from dcvx._store.files import remove, remove_all_but
from dcvx._store.root import Root, trouble_reading
from dcvx._store.schema import certified, observations
from dcvx._store.schema.checkpoint import DENSE_THETA
from dcvx._store.schema.contents import Contents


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
            for path, array in observations.arrays_of(data).items():
                name = path.removeprefix(f"{observations.FOLDER}/")
                chunk = data.problem.block_size if name in observations.CHUNKED_BY_BLOCK else None
                write_array(self.url, path, array, observations.DIMENSIONS[name], chunk)
            self._root.commit(observations=observations.facts_of(data))
        self._n_blocks = data.problem.n_blocks
        return data

    def new_generation(self) -> Generation:
        return generations.DenseGeneration.create(self.url, self._n_blocks, self.facts["block_size"])

    def new_lists(self) -> StoredLists:
        return generations.ListGeneration.create(self.url, self.facts["block_size"])

    def new_columns(self) -> WrittenColumns:
        return generations.ColumnGeneration.create(self.url, self.facts["block_size"])

    @property
    def has_dense_checkpoint(self) -> bool:
        """Whether its fit was begun with the paper's split."""
        return DENSE_THETA in (self._root.attributes.get("checkpoint") or {}).get("theta", {})

    def commit(self, checkpoint: Checkpoint) -> None:
        self._root.commit(checkpoint=checkpoints.write_checkpoint(self.url, checkpoint, self._sealed))
        self._remove_unreferenced()

    def last_checkpoint(self) -> Checkpoint | None:
        pointer = self._root.attributes.get("checkpoint")
        return checkpoints.read_checkpoint(self.url, pointer, self.open_theta) if pointer else None

    def save(self, model: Model) -> None:
        """Write a model that was not fitted here."""
        if self.result is None and generations.is_gone(model.theta):  # a result is not replaced by a poorer one
            warn("The store that held the multipliers has changed, so they are not saved.", UserWarning)
            model = replace(model, theta=AbsentTheta())
        if not np.array_equal(self.keep_observations(model.data).X, model.data.X):
            raise StoreError(f"The store {self.url} holds these points in another order. Choose another path.")
        self.write_model(model)

    def write_model(self, model: Model) -> None:
        attributes, arrays = certified.encode_result(model)
        result = {**attributes, "theta": None if isinstance(model.theta, AbsentTheta) else self._sealed(model.theta)}
        # xarray looks for the arrays by name, so they are replaced in place. Meanwhile a packed copy stands for them.
        if self.result is not None:
            self._root.commit(result=result | {"packed": packed.pack(self.url, arrays)})
            for path in certified.AT_ROOT:  # so that xarray never finds parts of two models
                remove(self.url, path)
        shown = (model if model.holds_rows else replace(model, fitted=None, slopes=None)).to_xarray()
        for name, variable in shown.variables.items():
            if name not in arrays:
                write_array(self.url, str(name), variable.to_numpy(), [str(dimension) for dimension in variable.dims])
        for path, array in arrays.items():
            write_array(self.url, path, array, certified.DIMENSIONS[path])
        self._root.commit(result=result)
        self._remove_unreferenced()

    def read_model(self) -> Model:
        result = self._root.finished_result()
        arrays = packed.unpack(self.url, result["packed"]) if "packed" in result else StoredArrays(self.url)
        data, theta = read_observations(self.url, self.facts), self.open_theta(result["theta"])
        return certified.decode_result(Contents(result, arrays), self._root.attributes["identity"], data, theta)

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
        if self.result and "packed" not in self.result:
            remove(self.url, packed.FOLDER)


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    return observations.observations_from(facts, StoredArrays(url))


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    return read_observations(url, facts).problem

"""The store of a certified fit. Everything is written under a new name first, and counts once the root points to it."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dcvx._common.errors import OtherFitError, StoreError, warn
from dcvx._dataflow.graph import Runner
from dcvx._model.identity import GammaChoice, Identity, InputNotes
from dcvx._model.model import Model
from dcvx._problem.problem import Problem
from dcvx._problem.standardize import Standardized
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.theta import AbsentTheta, Generation, Theta
from dcvx._solvers.loop import Checkpoint
from dcvx._solvers.papg.column_theta import WrittenColumns
from dcvx._store import generations
from dcvx._store.arrays import PACKED, StoredArrays, pack, unpack, write_array
from dcvx._store.files import remove, remove_all_but
from dcvx._store.root import Root, trouble_reading
from dcvx._store.schema import certified, observations
from dcvx._store.schema.checkpoint import CHECKPOINTS, decode_checkpoint, encode_checkpoint, kind_of, stored_kind
from dcvx._store.schema.contents import Contents
from dcvx._store.schema.identity import decode_gamma_choice, decode_identity, decode_notes, encode_origin


class Store:
    """It reads through any root, and writes only through one from `Root.claim`."""

    def __init__(self, root: Root) -> None:
        self._root, self.url = root, root.url
        self._names: WeakKeyDictionary[Theta, str] = WeakKeyDictionary()  # These values of θ are whole in the store.

    @property
    def identity(self) -> Identity:
        return decode_identity(self._root.attributes["identity"])

    @property
    def gamma_choice(self) -> GammaChoice | None:
        return decode_gamma_choice(self._root.attributes)

    @property
    def facts(self) -> Mapping[str, Any]:
        """The attributes of the observations, which `read_problem` needs besides their arrays."""
        return dict(self._root.attributes["observations"])

    @property
    def status(self) -> str | None:
        """The status of the stored model, or None if no run has come to an end."""
        return self._result["report"]["status"] if self._result else None

    @property
    def checkpoint_kind(self) -> str | None:
        pointer = self._root.attributes.get("checkpoint")
        return stored_kind(pointer, self.identity.settings["method"]) if pointer else None

    def check_visible(self, runner: Runner) -> None:
        """Refuse to start unless every worker sees this very store. One that joins later and does not gets no tasks."""
        if not runner.is_remote:
            return
        token = uuid.uuid4().hex
        self._root.commit(run=token)
        runner.check_late_workers(partial(trouble_reading, self.url, token))
        for worker, trouble in runner.on_every_worker(trouble_reading, self.url, token).items():
            if trouble:
                raise StoreError(
                    f"The worker {worker} cannot see the store {self.url}. {trouble} "
                    "Use a shared folder or a URL that every worker can reach."
                )

    def begin(self, data: Standardized, notes: InputNotes, gamma_choice: GammaChoice | None) -> Standardized:
        """Write the observations, or return the stored ones, on whose order and rounding a checkpoint depends."""
        attributes, origin = self._root.attributes, encode_origin(notes, gamma_choice)
        if self._has_other_gamma(gamma_choice):  # A search that was cut short had chosen it.
            self._root.commit(observations=None, checkpoint=None, result=None)
        if attributes.get("observations"):
            data = read_observations(self.url, self.facts)
            if (decode_notes(attributes), self.gamma_choice) != (notes, gamma_choice):
                self._root.commit(**origin)
        else:
            for path, array in observations.arrays_of(data).items():
                name = path.removeprefix(f"{observations.FOLDER}/")
                chunk = data.problem.block_size if name in observations.CHUNKED_BY_BLOCK else None
                write_array(self.url, path, array, observations.DIMENSIONS[name], chunk)
            self._root.commit(observations=observations.facts_of(data), **origin)
        self._n_blocks = data.problem.n_blocks
        return data

    def new_generation(self) -> Generation:
        return generations.DenseGeneration.create(self.url, self._n_blocks, self.facts["block_size"])

    def new_lists(self) -> StoredLists:
        return generations.ListGeneration.create(self.url, self.facts["block_size"])

    def new_columns(self) -> WrittenColumns:
        return generations.ColumnGeneration.create(self.url, self.facts["block_size"])

    def lasting(self, theta: Theta) -> Theta:
        return theta

    def commit(self, checkpoint: Checkpoint) -> None:
        arrays, thetas = encode_checkpoint(checkpoint)
        names = {path: self._sealed(theta) for path, theta in thetas.items()}
        pointer = pack(self.url, arrays, CHECKPOINTS) | {"kind": kind_of(checkpoint), "theta": names}
        self._root.commit(checkpoint=pointer)
        self._remove_unreferenced()

    def last_checkpoint(self) -> Checkpoint | None:
        if not (kind := self.checkpoint_kind):
            return None
        pointer = self._root.attributes["checkpoint"]
        thetas = {path: self.open_theta(name) for path, name in pointer["theta"].items()}
        return decode_checkpoint(kind, unpack(self.url, pointer, CHECKPOINTS) | thetas)

    def save(self, model: Model) -> None:
        """Write a model that was not fitted in this store."""
        if self._has_other_gamma(model.gamma_choice):
            raise OtherFitError(f"The store {self.url} holds a fit whose search chose another gamma.")
        # Where there is a result already, a lost θ is an error, so that the result is not replaced by a poorer one.
        if self._result is None and generations.is_gone(model.theta):
            warn("The store that held the multipliers has changed, so they are not saved.", UserWarning)
            model = replace(model, theta=AbsentTheta())
        if not np.array_equal(self.begin(model.data, model.notes, model.gamma_choice).X, model.data.X):
            raise StoreError(f"The store {self.url} holds these points in another order. Choose another path.")
        self.write_model(model)

    def write_model(self, model: Model) -> None:
        attributes, arrays = certified.encode_result(model)
        result = {**attributes, "theta": None if isinstance(model.theta, AbsentTheta) else self._sealed(model.theta)}
        # xarray looks for the arrays by name, so they are replaced in place. Meanwhile a packed copy stands for them.
        if self._result is not None:
            self._root.commit(result=result | {"packed": pack(self.url, arrays)})
            for path in certified.AT_ROOT:  # xarray must never find parts of two models.
                remove(self.url, path)
        shown = (model if "slopes" in arrays else replace(model, fitted=None)).to_xarray()
        for name, variable in shown.variables.items():
            if name not in arrays:
                write_array(self.url, str(name), variable.to_numpy(), [str(dimension) for dimension in variable.dims])
        for path, array in arrays.items():
            write_array(self.url, path, array, certified.DIMENSIONS[path])
        self._root.commit(result=result)
        self._remove_unreferenced()

    def read_model(self) -> Model:
        result = self._root.finished_result()
        arrays = unpack(self.url, result["packed"]) if "packed" in result else StoredArrays(self.url)
        data, theta = read_observations(self.url, self.facts), self.open_theta(result["theta"])
        return certified.decode_result(Contents(self._root.attributes, arrays), data, theta)

    def read_whole(self) -> None:
        """Read all that is committed, so that any damage raises an error."""
        if self._result:
            self.read_model()
        elif self._root.attributes.get("observations"):
            read_observations(self.url, self.facts)
        self.last_checkpoint()
        for name in self._committed_thetas():
            generations.read_whole(self.open_theta(name))

    def open_theta(self, name: str | None) -> Theta:
        if name is None:
            return AbsentTheta()
        theta = generations.open_generation(self.url, name, self.facts["block_size"])
        self._names[theta] = name
        return theta

    @property
    def _result(self) -> Mapping[str, Any] | None:
        return self._root.attributes.get("result")

    def _has_other_gamma(self, choice: GammaChoice | None) -> bool:
        stored = self.gamma_choice
        return stored is not None and choice is not None and stored.gamma != choice.gamma

    def _sealed(self, theta: Theta) -> str:
        """Make sure that θ is whole in this store, and return its name there."""
        if theta not in self._names:
            self._names[theta] = generations.seal(self.url, theta, self._n_blocks)
        return self._names[theta]

    def _committed_thetas(self) -> set[str]:
        names = set((self._root.attributes.get("checkpoint") or {}).get("theta", {}).values())
        if self._result and self._result["theta"]:
            names.add(self._result["theta"])
        return names

    def _remove_unreferenced(self) -> None:
        checkpoint = self._root.attributes.get("checkpoint")
        remove_all_but(self.url, CHECKPOINTS, {checkpoint["name"]} if checkpoint else set())
        remove_all_but(self.url, generations.FOLDER, self._committed_thetas())
        if self._result and "packed" not in self._result:
            remove(self.url, PACKED)


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    return observations.observations_from(facts, StoredArrays(url))


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    return read_observations(url, facts).problem

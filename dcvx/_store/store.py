"""The store of a certified fit. Everything is written under a new name first, and counts once the root points to it."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dcvx._common.errors import OtherFitError, StoreError, warn
from dcvx._common.parts import Generation
from dcvx._dataflow.graph import Runner
from dcvx._model.identity import GammaChoice, Identity, InputNotes
from dcvx._model.model import Model
from dcvx._model.routed import RoutedModel, RowResults, with_row_results
from dcvx._problem.problem import Problem, RoutedProblem
from dcvx._problem.standardize import Standardized
from dcvx._problem.theta import AbsentTheta, ShardedLists, Theta, TiledTheta
from dcvx._problem.variables import Fit
from dcvx._solvers.loop import Checkpoint
from dcvx._solvers.papg.column import ColumnTheta
from dcvx._store.arrays import PACKED, StoredArrays, pack, unpack, write_array
from dcvx._store.files import remove, remove_all_but
from dcvx._store.generations import ArrayGeneration, StoredGeneration, listed, open_parts
from dcvx._store.multipliers import StoredTheta, by_block_pair, generation_of, sealed
from dcvx._store.root import Root, trouble_reading
from dcvx._store.schema import Contents, certified, observations
from dcvx._store.schema.checkpoint import (
    CHECKPOINTS,
    PART_KINDS,
    decode_checkpoint,
    encode_checkpoint,
    kind_of,
    stored_kind,
)
from dcvx._store.schema.identity import decode_gamma_choice, decode_identity, decode_notes, encode_origin
from dcvx._store.schema.parts import FOLDER, Listed


class Store:
    """The store of a certified fit reads through any root, and writes only through one from `Root.claim`."""

    def __init__(self, root: Root) -> None:
        self._root, self.url = root, root.url
        self._names: WeakKeyDictionary[Theta, str] = WeakKeyDictionary()  # These values of θ are whole in the store.
        self._runner = Runner(1)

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
    def has_observations(self) -> bool:
        return bool(self._root.attributes.get("observations"))

    @property
    def is_routed(self) -> bool:
        return self.has_observations and "parts" in self.facts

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
        is_checked, self._runner = runner is self._runner, runner
        if is_checked or not runner.is_remote:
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

    def begin(
        self, make: Callable[[], Standardized], notes: InputNotes, gamma_choice: GammaChoice | None
    ) -> Standardized:
        """Make and write the observations, or return the stored ones, since a checkpoint depends on their order."""
        attributes, origin = self._root.attributes, encode_origin(notes, gamma_choice)
        if self._has_other_gamma(gamma_choice):  # A search that was cut short had chosen it.
            self._root.commit(observations=None, checkpoint=None, result=None)
        if self.has_observations:
            data = read_observations(self.url, self.facts)
            if (decode_notes(attributes), self.gamma_choice) != (notes, gamma_choice):
                self._root.commit(**origin)
        elif isinstance(problem := (data := make()).problem, RoutedProblem):
            chunks = {"starts": problem.starts.tolist(), "parts": {"points": listed(self.url, data.chunks)}}
            self._root.commit(observations=observations.facts_of(data) | chunks, **origin)
            data = read_observations(self.url, self.facts)
        else:
            for path, array in observations.arrays_of(data).items():
                name = path.removeprefix(f"{observations.FOLDER}/")
                chunk = data.problem.block_size if name in observations.CHUNKED_BY_BLOCK else None
                write_array(self.url, path, array, observations.DIMENSIONS[name], chunk)
            self._root.commit(observations=observations.facts_of(data), **origin)
        self._n_blocks = data.problem.n_blocks
        return data

    def new_generation(self) -> Generation:
        return StoredGeneration.create(self.url)

    def new_lists(self) -> ShardedLists:
        return ShardedLists(self._block_size, [], self.new_generation())

    def new_tiles(self) -> TiledTheta:
        return TiledTheta(self._block_size, {}, ArrayGeneration.of_shape(self.url, self._n_blocks, self._block_size))

    def lasting(self, theta: Theta) -> Theta:
        """P-APG's columns have much more than θ, and a result needs θ by block pair."""
        if isinstance(theta, ColumnTheta):
            return by_block_pair(self.url, theta.written().parts, theta.block_size, self._runner)
        return theta

    def commit(self, checkpoint: Checkpoint) -> None:
        arrays, thetas, parts = encode_checkpoint(checkpoint)
        pointer = {
            "kind": kind_of(checkpoint),
            "theta": {path: self._sealed(theta) for path, theta in thetas.items()},
            "parts": {path: listed(self.url, some) for path, some in parts.items()},
        }
        self._root.commit(checkpoint=pointer | pack(self.url, arrays, CHECKPOINTS))
        self._remove_unreferenced()

    def last_checkpoint(self) -> Checkpoint | None:
        if not (kind := self.checkpoint_kind):
            return None
        pointer = self._root.attributes["checkpoint"]
        entries = unpack(self.url, pointer, CHECKPOINTS)
        for path, listing in pointer.get("parts", {}).items():
            entries[path] = open_parts(self.url, listing, PART_KINDS[path.rpartition("/")[2]])
        for path, name in pointer["theta"].items():
            theta = self._open_theta(name)
            if path.endswith("columns"):
                entries[path] = theta.columns_of_format_2(read_problem(self.url, self.facts).x)
            else:
                entries[path] = theta if theta.as_written is None else theta.as_written
                self._names[entries[path]] = name
        return decode_checkpoint(kind, entries, self._block_size)

    def save(self, model: Model) -> None:
        """Write a model that was not fitted in this store."""
        if self._has_other_gamma(model.gamma_choice):
            raise OtherFitError(f"The store {self.url} holds a fit whose search chose another gamma.")
        # Where there is a result already, a lost θ is an error, so that the result is not replaced by a poorer one.
        generation = generation_of(model.theta)
        if self._result is None and generation and StoredTheta(generation, model.theta.block_size).is_gone():
            warn("The store that held the multipliers has changed, so they are not saved.", UserWarning)
            model = replace(model, theta=AbsentTheta())
        if not _have_one_order(self.begin(lambda: model.data, model.notes, model.gamma_choice), model.data):
            raise StoreError(f"The store {self.url} holds these points in another order. Choose another path.")
        self.write_model(model)

    def write_model(self, model: Model) -> None:
        attributes, arrays = certified.encode_result(model)
        theta = None if isinstance(model.theta, AbsentTheta) else self._sealed(model.theta)
        result: dict[str, Any] = {**attributes, "theta": theta}
        if isinstance(model, RoutedModel):
            result["parts"] = {"fit": listed(self.url, model.fit_by_chunk)}
            if model.row_results:
                result["row_counts"], parts = zip(*model.row_results, strict=True)
                result["parts"]["rows"] = listed(self.url, parts)
        # xarray looks for the arrays by name, so they are replaced in place. Meanwhile a packed copy stands for them.
        if self._result is not None:
            self._root.commit(result=result | {"packed": pack(self.url, arrays)})
            for path in certified.AT_ROOT:  # xarray must never find parts of two models.
                remove(self.url, path)
        shown = (model if "slopes" in arrays or "row_counts" in result else replace(model, fitted=None)).to_xarray()
        for name, variable in shown.variables.items():
            if name not in arrays:
                write_array(self.url, str(name), variable.data, [str(dimension) for dimension in variable.dims])
        for path, array in arrays.items():
            write_array(self.url, path, array, certified.DIMENSIONS[path])
        self._root.commit(result=result)
        self._remove_unreferenced()

    def read_model(self) -> Model:
        result = self._root.finished_result()
        arrays = unpack(self.url, result["packed"]) if "packed" in result else StoredArrays(self.url)
        data, theta = read_observations(self.url, self.facts), self.result_theta()
        model = certified.decode_result(Contents(self._root.attributes, arrays), data, theta)
        if not self.is_routed:
            return model
        parts = result["parts"]
        rows = open_parts(self.url, parts["rows"], RowResults) if "rows" in parts else []
        routed = RoutedModel(**vars(model), fit_by_chunk=open_parts(self.url, parts["fit"], Fit))
        return with_row_results(routed, list(zip(result.get("row_counts", []), rows, strict=True)))

    def read_whole(self) -> None:
        """Read all that is committed, so that any damage raises an error."""
        if self._result:
            self.read_model()
        elif self.has_observations:
            read_observations(self.url, self.facts)
        self.last_checkpoint()
        for name in self._committed_thetas():
            self._open_theta(name).check()
        for listing in self._committed_parts():
            for part in open_parts(self.url, listing, dict):
                part.read()

    def result_theta(self) -> Theta:
        name = self._root.finished_result()["theta"]
        return AbsentTheta() if name is None else self._open_theta(name)

    def _open_theta(self, name: str) -> StoredTheta:
        return StoredTheta(StoredGeneration(self.url, name), self._block_size)

    @property
    def _block_size(self) -> int:
        return int(self.facts["block_size"])

    @property
    def _result(self) -> Mapping[str, Any] | None:
        return self._root.attributes.get("result")

    def _has_other_gamma(self, choice: GammaChoice | None) -> bool:
        stored = self.gamma_choice
        return stored is not None and choice is not None and stored.gamma != choice.gamma

    def _sealed(self, theta: Theta) -> str:
        """Make sure that θ is whole in this store, and return its name there."""
        if theta not in self._names:
            self._names[theta] = sealed(self.url, theta).generation.name
        return self._names[theta]

    def _committed_thetas(self) -> set[str]:
        names = set((self._root.attributes.get("checkpoint") or {}).get("theta", {}).values())
        if self._result and self._result["theta"]:
            names.add(self._result["theta"])
        return names

    def _committed_parts(self) -> list[Listed]:
        pointers = (self._root.attributes.get(key) or {} for key in ("observations", "checkpoint", "result"))
        return [listing for pointer in pointers for listing in pointer.get("parts", {}).values()]

    def _remove_unreferenced(self) -> None:
        checkpoint = self._root.attributes.get("checkpoint")
        remove_all_but(self.url, CHECKPOINTS, {checkpoint["name"]} if checkpoint else set())
        generations = {listing["generation"] for listing in self._committed_parts()}
        remove_all_but(self.url, FOLDER, generations | self._committed_thetas())
        if self._result and "packed" not in self._result:
            remove(self.url, PACKED)


def read_observations(url: str, facts: Mapping[str, Any]) -> Standardized:
    """Read the observations. Those of a routed fit stay in the store, and each chunk is read when it is needed."""
    if "parts" not in facts:
        return observations.observations_from(facts, StoredArrays(url))
    common = {key: value for key, value in facts.items() if key not in ("parts", "starts")}
    chunks, problems = (
        open_parts(url, facts["parts"]["points"], partial(decode, common))
        for decode in (observations.decode_chunk, observations.decode_chunk_problem)
    )
    data = observations.without_points(common)
    problem = RoutedProblem(**vars(data.problem), chunks=problems, starts=np.array(facts["starts"]))
    return data._replace(problem=problem, chunks=chunks)


def _have_one_order(stored: Standardized, given: Standardized) -> bool:
    if len(stored.chunks) != len(given.chunks) or not np.array_equal(stored.X, given.X):
        return False
    pairs = zip(stored.chunks, given.chunks, strict=True)
    return all(_have_one_order(one.read(), other.read()) for one, other in pairs)


def read_problem(url: str, facts: Mapping[str, Any]) -> Problem:
    return read_observations(url, facts).problem

"""The sparse form of `ci`, and conversion to and from PySCF's dense one."""

import itertools
import math
from typing import Any

import numpy as np
from pyscf.fci import cistring
from pyscf.fci.direct_spin1 import FCIvector

from .. import _core
from .._model.problem import MAX_ORBITALS, check_electrons, check_orbitals, space_shape
from .._runtime.checks import check_count
from .._runtime.types import Electrons, Integers, Reals, Words
from .dense import MOST_ORBITALS, array_of, listing_of, rotated_array
from .givens import rotated_determinants
from .header import ROTATED, header_length, is_rotated, read_header, write_header

COEFFICIENT = "coefficient"
_ALGEBRA = (np.dot, np.vdot, np.inner, np.outer, np.einsum, np.tensordot, np.linalg.norm)


class SparseVector(np.ndarray[Any, Any]):
    """A CI vector that lists its determinants.

    It is an array of shape (n, 1) whose records hold `alpha` and `beta` (bit p of the 64-bit words
    is orbital p) and a `coefficient` with PySCF's sign. A zero coefficient marks padding.
    The orbitals are the caller's, or those of `rotation` if it is not None.
    That form passes PySCF's checks and survives HDF5 and pickle, and arithmetic on it raises.
    With `comm`, each rank gets a share of the records, which only the solver's methods take.
    """

    @classmethod
    def from_determinants(
        cls, alpha: Any, beta: Any, coefficients: Any, norb: int
    ) -> "SparseVector":
        """From the occupied orbitals of each determinant, in arrays of shape (n, electrons).

        The order within a row does not matter: the sign is that of ascending orbitals. The
        coefficients of a repeated determinant add up. The vector is not normalised.
        """
        norb = check_orbitals(norb)
        if np.iscomplexobj(coefficients):
            raise ValueError("the coefficients are complex: give real ones")
        values = np.asarray(coefficients, dtype=float)
        determinants = np.zeros((values.size, 2, word_count(norb)), dtype=np.uint64)
        counts = []
        for spin, given in enumerate((alpha, beta)):
            occupied = np.asarray(given, dtype=np.int64)
            if values.ndim != 1 or occupied.ndim != 2 or len(occupied) != len(values):
                raise ValueError(
                    f"occupations of shape {occupied.shape} and coefficients of shape "
                    f"{values.shape}: give one row of orbitals for each coefficient"
                )
            if not np.array_equal(occupied, given):
                raise ValueError("occupied orbitals must be whole numbers")
            if np.any(np.diff(np.sort(occupied, axis=1), axis=1) == 0):
                raise ValueError("a row names an orbital twice: each holds one electron of a spin")
            if occupied.size and not 0 <= occupied.min() <= occupied.max() < norb:
                raise ValueError(f"occupied orbitals must lie between 0 and {norb - 1}")
            for orbitals in occupied.T:
                bits = np.uint64(1) << (orbitals % 64).astype(np.uint64)
                determinants[np.arange(len(values)), spin, orbitals // 64] |= bits
            counts.append(occupied.shape[1])
        nelec = (counts[0], counts[1])
        listed = as_sparse(make_sparse(determinants, values, norb, nelec), norb, nelec)
        determinants, sums = _core.merge_records(norb, [words_of(listed)], paired=False)
        return make_sparse(determinants, sums[:, 0], norb, nelec)

    @classmethod
    def from_dense(cls, ci: Any, norb: int, nelec: Any) -> "SparseVector":
        """From PySCF's dense vector; its zeros are left out."""
        return as_sparse(ci, check_orbitals(norb), check_electrons(nelec, None, norb))

    def to_dense(self, norb: int, nelec: Any) -> Any:
        """PySCF's dense `FCIvector`, in the caller's orbitals."""
        electrons = check_electrons(nelec, None, check_orbitals(norb))
        plain = as_sparse(without_rotation(self, norb), norb, electrons)
        return to_dense(plain, norb, electrons, self.rotation)

    def truncated(self, n: int) -> "SparseVector":
        """The `n` largest determinants, by falling size, and normalised."""
        check_count("n", n)
        plain = without_rotation(_whole(self))
        values = coefficients_of(plain)
        kept = np.argsort(-np.abs(values), kind="stable")[: min(n, np.count_nonzero(values))]
        if not kept.size:
            raise ValueError("the vector is zero, and cannot be normalised")
        records = _padded(np.asarray(plain)[kept])
        coefficients_of(records)[:] /= np.sqrt(np.sum(values[kept] ** 2))
        return with_rotation(records, self.rotation)

    @property
    def rotation(self) -> Reals | None:
        """None, or the orthogonal matrix whose columns are its orbitals over the caller's."""
        return rotation_of(self)

    @property
    def ndet(self) -> int:
        return int(np.count_nonzero(coefficients_of(_whole(self))))

    @property
    def coefficients(self) -> Reals:
        """In the order of `alpha` and `beta`, which is not by size: see `truncated`."""
        values = coefficients_of(_whole(self))
        return np.array(values[values != 0])

    @property
    def alpha(self) -> Integers:
        """The occupied alpha orbitals of each determinant, ascending: shape (ndet, N alpha)."""
        return occupied_orbitals(determinants_of(_whole(self))[coefficients_of(self) != 0, 0])

    @property
    def beta(self) -> Integers:
        """The occupied beta orbitals of each determinant, ascending: shape (ndet, N beta)."""
        return occupied_orbitals(determinants_of(_whole(self))[coefficients_of(self) != 0, 1])

    def overlap(self, other: "SparseVector") -> float:
        """The inner product with a sparse vector of the same rotation."""
        if not is_sparse(_whole(other)) or other.dtype["alpha"] != _whole(self).dtype["alpha"]:
            raise TypeError(
                "overlap needs a sparse vector over the same orbitals: convert a dense one with "
                "SparseVector.from_dense, or use MCDFCI.overlap"
            )
        if not same_rotation(self.rotation, rotation_of(other)):
            raise NotImplementedError(
                "the two vectors are in different orbitals: use the solver's overlap method in a "
                "small space, or solve for one of them with orbitals=other.rotation"
            )
        norb = 64 * determinants_of(self).shape[2]
        _, values = _core.merge_records(norb, [words_of(self), words_of(other)], paired=False)
        return float(np.sum(values[:, 0] * values[:, 1]))

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **kwargs: Any) -> Any:
        raise needs_dense(f"Arithmetic ({ufunc.__name__})")

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in _ALGEBRA:
            raise needs_dense(f"Arithmetic ({func.__name__})")
        return super().__array_function__(func, types, args, kwargs)

    def dot(self, *args: Any, **kwargs: Any) -> Any:
        raise needs_dense("Arithmetic (dot)")

    def reshape(self, *args: Any, **kwargs: Any) -> Any:
        """PySCF's dense functions start with this, to a size that no sparse vector has."""
        try:
            return super().reshape(*args, **kwargs)
        except ValueError as error:
            raise needs_dense("An array over alpha and beta strings") from error


def needs_dense(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} needs a dense CI vector, and this one is sparse. Raise the solver's dense_limit "
        "if the full space fits in memory, or convert with ci.to_dense(norb, nelec). Otherwise use "
        "the density matrices, which work on the sparse form"
    )


def word_count(norb: int) -> int:
    return (norb + 63) // 64


def is_sparse(ci: object) -> bool:
    names = ci.dtype.names if isinstance(ci, np.ndarray) else None
    return (
        names is not None
        and len(names) == 3
        and names[:2] == ("alpha", "beta")
        and (names[2] == COEFFICIENT or names[2].startswith("share_") or is_rotated(ci))
    )


def is_share(ci: Any) -> bool:
    """Whether it is one rank's part of a vector: see shares.py."""
    return is_sparse(ci) and "share_" in ci.dtype.names[2]


def rotation_of(ci: Any) -> Reals | None:
    """Of a vector in either form, or of a share."""
    if not (is_sparse(ci) and is_rotated(ci)):
        return None
    _refuse_flattened(ci)
    return read_header(ci)


def same_rotation(one: Reals | None, other: Reals | None) -> bool:
    """To rounding. None is the identity."""
    if one is None or other is None:
        matrix = other if one is None else one
        return matrix is None or same_rotation(matrix, np.eye(len(matrix)))
    return one.shape == other.shape and bool(np.abs(one - other).max() < 1e-13)


def different_rotations() -> NotImplementedError:
    return NotImplementedError(
        "the two vectors are in different orbitals (see their `rotation`), and too large to be "
        "rotated exactly: solve for one of them with orbitals=other.rotation"
    )


def with_rotation(vector: Any, rotation: Reals | None) -> SparseVector:
    """A vector or share without a rotation, declared to be in the orbitals of this one."""
    if rotation is None:
        plain: SparseVector = vector.view(SparseVector)
        return plain
    name = vector.dtype.names[2]
    header = np.zeros((header_length(len(rotation)), 1), vector.dtype)
    write_header(header, rotation)
    records = _padded(np.concatenate([header, np.asarray(vector)]), len(rotation))
    return renamed(records, ROTATED if name == COEFFICIENT else f"{ROTATED}_{name}")


def without_rotation(ci: Any, norb: int | None = None) -> Any:
    """The same coefficients, as if they were in the caller's orbitals. It copies nothing."""
    if (rotation := rotation_of(ci)) is None:
        return ci
    if norb not in (None, len(rotation)):
        raise ValueError(
            f"the sparse CI vector has {len(rotation)} orbitals, not {norb}: pass the norb and "
            "nelec that it was made for"
        )
    name = ci.dtype.names[2].removeprefix(ROTATED).removeprefix("_") or COEFFICIENT
    return renamed(ci[header_length(len(rotation)) :], name)


def renamed(vector: Any, name: str) -> SparseVector:
    """With another name for the field of the coefficients."""
    string = vector.dtype["alpha"]
    dtype = np.dtype([("alpha", string), ("beta", string), (name, "<f8")])
    result: SparseVector = np.asarray(vector).view(dtype).view(SparseVector)
    return result


def _padded(records: Any, norb: int | None = None) -> Any:
    """Of a length that is not the full space's, whatever that is: see `blank_sparse`."""
    first = int(np.argmax(coefficients_of(records) != 0))
    alpha, beta = np.bitwise_count(determinants_of(records)[first]).sum(axis=1).tolist()
    candidates = range(1, MAX_ORBITALS + 1) if norb is None else [norb]
    sizes = {math.prod(space_shape(count, (alpha, beta))) for count in candidates}
    extra = next(count for count in itertools.count() if len(records) + count not in sizes)
    return np.concatenate([records, np.zeros((extra, 1), records.dtype)]) if extra else records


def _whole(vector: Any) -> Any:
    if is_share(vector):
        raise ValueError(
            f"this ci is only one rank's part of the vector ({vector.dtype.names[2]}): pass it to "
            "a solver with the comm that made it, or get the whole with solver.gather(ci)"
        )
    return vector


def words_of(vector: Any) -> Words:
    """The records as rows of 64-bit words, without a copy."""
    return np.ascontiguousarray(vector).view(np.uint64).reshape(vector.size, -1)


def determinants_of(vector: Any) -> Words:
    return words_of(vector)[:, :-1].reshape(vector.size, 2, -1)


def coefficients_of(vector: Any) -> Reals:
    return words_of(vector)[:, -1].view(np.float64)


def blank_sparse(size: int, norb: int, nelec: Electrons) -> SparseVector:
    """At least `size` zero records. PySCF takes any array of the full space's size for dense."""
    string = ("<u8", (word_count(norb),))
    dtype = np.dtype([("alpha", *string), ("beta", *string), (COEFFICIENT, "<f8")])
    length = max(size, 1)
    length += length == math.prod(space_shape(norb, nelec))
    return np.zeros((length, 1), dtype).view(SparseVector)


def make_sparse(determinants: Words, values: Reals, norb: int, nelec: Electrons) -> SparseVector:
    vector = blank_sparse(len(values), norb, nelec)
    words_of(vector)[: len(values), :-1] = determinants.reshape(len(values), 2 * word_count(norb))
    coefficients_of(vector)[: len(values)] = values
    return vector


def of_one_length(vectors: list[SparseVector], norb: int, nelec: Electrons) -> list[SparseVector]:
    """Padded, since PySCF writes a list of roots to HDF5 as one array."""
    length = max(map(len, vectors))
    padded = []
    for vector in vectors:
        padded.append(vector if len(vector) == length else blank_sparse(length, norb, nelec))
        padded[-1][: len(vector)] = vector
    return padded


def occupied_orbitals(strings: Words) -> Integers:
    bits = np.unpackbits(np.ascontiguousarray(strings).view(np.uint8), axis=1, bitorder="little")
    return np.nonzero(bits)[1].reshape(len(strings), -1 if bits.size else 0)


def as_sparse(ci: Any, norb: int, nelec: Electrons) -> SparseVector:
    """Either form of one vector, checked against the space."""
    if isinstance(ci, list | tuple) and len(ci) == 1 and isinstance(ci[0], np.ndarray):
        ci = ci[0]
    if is_sparse(ci):
        if is_rotated(ci) and ci.ndim == 2:
            raise NotImplementedError(
                "this needs a vector in the caller's orbitals, and ci has a rotation: convert it "
                "with ci.to_dense(norb, nelec), or solve with orbitals='given'"
            )
        _check_records(_whole(ci), norb, nelec)
        return np.ascontiguousarray(ci).view(SparseVector)
    dense = checked_dense(ci, norb, nelec)
    if norb <= MOST_ORBITALS:
        return make_sparse(*listing_of(dense, norb, nelec), norb, nelec)
    flat, shape = dense.reshape(-1), dense.shape
    places = np.flatnonzero(flat)
    # The engine works best with the important determinants first.
    places = places[np.argsort(-np.abs(flat[places]), kind="stable")]
    alpha, beta = (_all_strings(norb, count) for count in nelec)
    determinants = np.stack([alpha[places // shape[1]], beta[places % shape[1]]], axis=1)
    return make_sparse(determinants, flat[places], norb, nelec)


def checked_dense(ci: Any, norb: int, nelec: Electrons) -> Reals:
    dense, shape = np.asarray(ci), space_shape(norb, nelec)
    if dense.dtype.kind not in "fiu" or dense.size != math.prod(shape):
        raise ValueError(
            f"the CI vector has the shape {dense.shape} and the type {dense.dtype}: for {nelec} "
            f"electrons in {norb} orbitals give one real array of shape {shape}, or a SparseVector"
        )
    _check_finite(dense)
    return np.ascontiguousarray(dense, dtype=float).reshape(shape)


def to_dense(
    vector: SparseVector, norb: int, nelec: Electrons, rotation: Reals | None = None
) -> Any:
    """`vector` is in the orbitals of `rotation`, and the result in the caller's."""
    shape = space_shape(norb, nelec)
    if math.prod(shape) > 1 << 33:
        raise MemoryError(
            f"a dense vector of shape {shape} would take {8e-9 * math.prod(shape):.3g} GB: "
            "work with the sparse form's alpha, beta and coefficients"
        )
    rotated = rotation is not None and not same_rotation(rotation, None)
    if norb <= MOST_ORBITALS:
        listed = np.asarray(vector)[coefficients_of(vector) != 0]
        dense = (
            array_of(determinants_of(listed), coefficients_of(listed)[:, None], norb, nelec)
            if listed.size
            else np.zeros(shape)
        )
        return as_fcivector(dense, norb, nelec, rotation if rotated else None)
    if rotation is not None and rotated:
        vector = make_sparse(*rotated_determinants(words_of(vector), rotation.T), norb, nelec)
    values = coefficients_of(vector)
    present = determinants_of(vector)[values != 0]
    dense = np.zeros(shape)
    addresses = tuple(_addresses(present[:, spin], norb, nelec[spin]) for spin in range(2))
    np.add.at(dense, addresses, values[values != 0])
    return dense.view(FCIvector)


def as_fcivector(
    array: Reals, norb: int, nelec: Electrons, rotation: Reals | None, threads: int = 1
) -> Any:
    """In the caller's orbitals, from those of `rotation`."""
    if rotation is not None:
        array = rotated_array(array, norb, nelec, rotation.T, threads)
    return array.view(FCIvector)


def leading_determinants(vector: SparseVector, tol: float) -> list[tuple[float, Any, Any]]:
    """Those above `tol`, or else the largest, in the order of the dense vector."""
    sizes = np.abs(coefficients_of(vector))
    places = (
        np.flatnonzero(sizes > max(tol, 0)) if sizes.max() > tol else np.array([sizes.argmax()])
    )
    chosen = determinants_of(vector)[places]
    order = np.lexsort(np.hstack([chosen[:, 1], chosen[:, 0]]).T)
    alpha, beta = (occupied_orbitals(chosen[order, spin]) for spin in range(2))
    return list(zip(coefficients_of(vector)[places[order]].tolist(), alpha, beta, strict=True))


def _all_strings(norb: int, count: int) -> Words:
    occupied = np.asarray(cistring.gen_occslst(range(norb), count))
    bits = np.zeros((len(occupied), 64 * word_count(norb)), dtype=np.uint8)
    np.put_along_axis(bits, occupied, 1, axis=1)
    return np.packbits(bits, axis=1, bitorder="little").view(np.uint64)


def _addresses(strings: Words, norb: int, count: int) -> Integers:
    addresses = np.zeros(len(strings), dtype=np.int64)
    for rank, orbitals in enumerate(occupied_orbitals(strings).T):
        reachable = range(norb - count + rank + 1)
        addresses += np.array([math.comb(orbital, rank + 1) for orbital in reachable])[orbitals]
    return addresses


def _check_finite(values: Reals) -> None:
    if not np.isfinite(values).all():
        raise ValueError("the CI vector contains NaN or infinity: give finite coefficients")


def _refuse_flattened(vector: Any) -> None:
    if vector.ndim == 1 and vector.size > 1:
        raise needs_dense("A method that flattens ci, such as newton() or a response gradient,")


def _check_records(vector: Any, norb: int, nelec: Electrons) -> None:
    _refuse_flattened(vector)
    if vector.ndim != 2 or vector.shape[1] != 1 or vector.size == 0:
        raise ValueError(
            f"a sparse CI vector has the shape (n, 1), not {vector.shape}. State-averaged methods "
            "take a list with one vector for each root"
        )
    _check_finite(coefficients_of(vector))
    if vector.dtype != blank_sparse(1, norb, nelec).dtype or not fits_space(
        determinants_of(vector), coefficients_of(vector) != 0, norb, nelec
    ):
        raise ValueError(
            f"the sparse CI vector is not one of {nelec} electrons in {norb} orbitals: "
            "pass the norb and nelec that it was made for"
        )


def fits_space(determinants: Words, present: Any, norb: int, nelec: Electrons) -> bool:
    """Whether the determinants marked `present` have these electrons in these orbitals."""
    chunk = 1 << 16
    for start in range(0, len(determinants), chunk):
        part = determinants[start : start + chunk]
        counts = np.bitwise_count(part).sum(axis=2, dtype=np.uint16)
        wrong = (counts[:, 0] != nelec[0]) | (counts[:, 1] != nelec[1])
        if norb % 64:
            wrong |= (part[:, 0, -1] | part[:, 1, -1]) >> np.uint64(norb % 64) != 0
        if np.any(wrong & present[start : start + chunk]):
            return False
    return True

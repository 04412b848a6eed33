"""Restates a job in the natural orbitals of a cheap first pass."""

from dataclasses import replace

import numpy as np

from ._model.symmetry import find_labels
from ._pacing import Run
from ._result import Job
from ._types import Reals
from ._vectors.expansion import fold
from ._vectors.rdm import density_matrices, natural_rotation

# Of the first pass, so that it stays cheap where even a loose tolerance is far away.
_MOST_DETERMINANTS = 200_000


def in_natural_orbitals(job: Job, run: Run) -> tuple[Job, Reals]:
    """The new job, and its orbitals as columns over the old. Several roots count equally."""
    problem, settings, orbsym = job.problem, job.settings, job.target.orbsym
    if not problem.restricted:
        raise NotImplementedError("natural_orbitals needs a restricted mean field: use RHF or ROHF")
    if job.given or job.checkpoint is not None:
        raise ValueError(
            "natural_orbitals makes new orbitals, which ci0 is not in: to go on from an earlier "
            "run, use MCDFCI(mf, earlier.mo_coeff) without natural_orbitals"
        )
    # Natural orbitals settle long before the energy does.
    loose = max(min(1e-2, 0.3 * settings.conv_tol**0.5), settings.conv_tol)
    first_settings = replace(
        settings.automatic(),
        conv_tol=loose,
        max_steps=None,
        callback=lambda record: record.ndet > _MOST_DETERMINANTS,
    )
    first = run(replace(job, settings=first_settings, dense=False, chkfile=None), None)
    if first.interruption is not None:
        raise first.take_interruption()
    dm1 = np.zeros((problem.norb, problem.norb))
    for vector in first.vectors:
        folded = fold([job.own_share(vector)], problem.norb, problem.nelec, settings.group)
        dm1 += density_matrices(folded, 0, settings.threads)[0].sum(axis=0)
    labels = find_labels(problem, orbsym, 1e-8) + (0 if orbsym is None else orbsym // 10 << 8)
    rotation = settings.group.from_leader(lambda: natural_rotation(dm1, labels)[0])
    return replace(job.rotated(rotation), dense=job.dense), rotation

"""The fixed inputs of a mixed model's fit."""

from dataclasses import dataclass

from distmcml.blas import one_blas_thread
from distmcml.likelihood.glmm.chain import GLMMChain
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.initial_fit import GLMMStart, initial_fit
from distmcml.likelihood.glmm.limits import Limits
from distmcml.mcmc.job import Job
from distmcml.models.glmm.model import GLMM


@dataclass(frozen=True)
class GLMMSetup:
    """The fixed inputs of a mixed model's fit. `min_batches` of draws make the smallest round."""

    chart: Chart
    limits: Limits
    initial: GLMMStart
    min_batches: int
    max_draws: int | None
    chains: int
    most_branches: int


def set_up_glmm(model: GLMM, job: Job) -> tuple[GLMMSetup, GLMMChain]:
    with one_blas_thread():
        initial, limits = initial_fit(model)
    chain = GLMMChain(model.layout, model.parameters, job.options.chains)
    chart = Chart.usual(model.parameters, initial.variance_scales)
    sizes = job.options.chains, job.options.most_branches(8 * model.size)
    return GLMMSetup(chart, limits, initial, chain.min_batches, job.max_draws, *sizes), chain

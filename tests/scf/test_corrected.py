"""A cheap map that is corrected against the true one leads to the true fixed point."""

from dataclasses import replace

import pytest
from crystals import Parts, alloy

from pufe_mpi.kohn_sham.state import combination
from pufe_mpi.scf.convergence import Convergence
from pufe_mpi.scf.corrected import Corrected
from pufe_mpi.scf.kohn_sham_map import KohnShamMap
from pufe_mpi.scf.loop import iterate
from pufe_mpi.scf.mixing import PulayMixer
from pufe_mpi.timing import Timer


class Biased:
    """The true map, but for a `share` of its density that stays the free atoms'."""

    pays_after_a_check = True

    def __init__(self, true, share):
        self.true = true
        self.share = share
        self.atoms = true.functional.first_state()

    def __call__(self, state, request):
        return self.imitate(self.true(state, request))

    def imitate(self, true):
        state = combination([1 - self.share, self.share], [true.state, self.atoms])
        return replace(true, state=state, free_energy=true.free_energy + 0.1)

    def first_check(self, request):
        return 1e-4


def run(share=None, is_guess=False, steps=100):
    """Each step, with the corrected map or, with no `share`, with the true one."""
    parts = Parts(alloy(solver={"tolerance": 1e-12, "max_iterations": steps}))
    functional, plan = parts.functional, parts.plan
    true = KohnShamMap(
        functional, parts.solver, plan.problem.sampling.weights, plan.targets, Timer()
    )
    scf_map = true
    if share is not None:
        cheap = Biased(true, share)
        scf_map = Corrected(cheap, true, functional.metric.energy_of, true.goal, 2, is_guess)
    convergence = Convergence(functional.system, plan.targets)
    mixer = PulayMixer(functional.metric, Timer())
    start = functional.first_state(), convergence.first_request(is_guess)
    return list(iterate(scf_map, mixer, convergence, *start))


@pytest.mark.parametrize("is_guess", [False, True])
@pytest.mark.parametrize("share", [0.005, 0.9])
def test_the_fixed_point_is_the_true_one(share, is_guess):
    steps = run(share, is_guess)
    assert steps[-1].converged and steps[-1].output.is_true
    assert steps[-1].free_energy == pytest.approx(run()[-1].free_energy, abs=1e-10)
    assert steps[0].output.is_true == is_guess


def test_a_good_cheap_map_takes_most_steps_and_a_poor_one_is_given_up():
    good, poor = ([step.output.is_true for step in run(share)] for share in (0.005, 0.9))
    assert sum(good) < len(good) / 2
    assert all(poor[poor.index(True) :])


def test_after_a_check_the_cheap_energy_is_corrected_too():
    steps = run(0.005)
    checked = next(count for count, step in enumerate(steps) if step.output.is_true)
    errors = [abs(step.free_energy - steps[-1].free_energy) for step in steps]
    assert errors[checked - 1] > 0.09 and max(errors[checked:]) < 1e-3


def test_a_run_that_is_out_of_steps_ends_on_the_true_map():
    first, last = run(0.005, steps=2)
    assert not first.output.is_true and last.output.is_true and not last.converged

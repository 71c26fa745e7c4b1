"""The self-consistent field loop: a fixed-point iteration."""

from collections.abc import Iterator

from pufe_mpi.kohn_sham.state import State
from pufe_mpi.scf.convergence import Convergence, Step
from pufe_mpi.scf.maps import Map, Request
from pufe_mpi.scf.mixing import PulayMixer


def iterate(
    scf_map: Map, mixer: PulayMixer, convergence: Convergence, state: State, request: Request
) -> Iterator[Step]:
    """Yield steps from `state` and the first `request`, up to a converged one or the last.

    Every rank sees the same steps.
    """
    while True:
        output = scf_map(state, request)
        residual = mixer.add(state, output)
        converged = convergence.is_reached(output, residual)
        shift = None if converged else scf_map.learn(output, residual)
        if shift is not None:
            mixer.follow(shift)
        state = mixer.next_state(output.filling.screens_like_a_metal)
        is_last = converged or request.is_last
        yield Step(output, residual / convergence.atoms, converged, is_last, state)
        if is_last:
            return
        request = convergence.next_request(request, output, residual, shift is not None)
        del output  # before the next one takes its memory

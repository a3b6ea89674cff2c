"""Fleming-Viot (Mastropietro, Majewski, Ayesta and Jonckheere 2022, section 3).

Choose an absorption set A of common states. A path is a string of cycles, each from one exit
from A to the next, and η is earned during the excursions outside A. So

    E[η] = (exits per unit of time) × Σₜ P(T_K > t) φₜ(ηh),

where T_K is the length of an excursion, φₜ is its law at age t, given that it is still out, and h
is the mean holding time of a state: 1 in discrete time.

A round has two phases. First, ordinary chains count exits and keep the states that they exit to.
The chains run on from round to round, so no unfinished cycle is dropped. Second, particles start
from those states. The ones that fall into A are frozen, and every few steps they move onto
survivors. The product of the surviving fractions estimates P(T_K > t), and that product times the
particles' mean of ηh is unbiased for E[ηh(Xₜ); T_K > t]. Ages count jumps in continuous time.

Read `sampler.py` first, and then `method.py`. `slots.py` has the sums by age that a run keeps, and
`excursions.py` turns them into the paper's quantities. `pilot.py` chooses A and the two lengths.
"""
